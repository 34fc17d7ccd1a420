"""Measure how the errors of a forecast's series and steps go together, for the copula.

Between series, that is the correlation of their recent residuals. Between steps, it is what the
model's hold-out showed, adjusted to how far each series' own changes last.
"""

import numpy as np
from numpy import ndarray

from skdelta.distribution import copula
from skdelta.distribution.copula import Copula
from skdelta.distribution.dependence import assumed_shares
from skdelta.engine.context import Context
from skdelta.engine.model import Model
from skdelta.preprocessing.effects import track_blocks
from skdelta.preprocessing.periods import profile

_MOSTLY = 0.5  # a share of the forecast from which the demand model's residuals are the ones used


def measure_copula(
    model: Model, context: Context, series: ndarray, level_weight: ndarray, level_share: ndarray
) -> Copula:
    """Build the copula of some series (B,). Any that the context lacks come last.

    For the ``level_weight`` (B, D) of its forecast, a track's errors are noise around an uncertain
    level, which has the ``level_share`` (B, D) of their variance. The rest are the network's.
    """
    layout, n_columns = model.layout, len(context.schema.columns)
    fitted = series[series < context.panel.n_series]
    tracks = (fitted[:, None] * n_columns + np.arange(n_columns)).ravel()
    weight, n_new = level_weight.ravel(), (len(series) - len(fitted)) * n_columns
    quick, slow, persistence, noise, retained = _compare(model, context, tracks, weight)

    shares = assumed_shares(model.growth) if model.dependence is None else model.dependence
    # A series differs from the panel only as far as chance does not explain it (James-Stein).
    reliability = (1 - noise.mean() / max(persistence.var(), 1e-9)).clip(0)
    lasting = (1 - shares[0] + reliability * (persistence - persistence.mean())).clip(0, 1)

    rng = np.random.default_rng([model.seed, 2])
    retained = np.pad(retained, (0, n_new), constant_values=1)
    noise_loadings, slow_loadings = (
        copula.loadings(np.pad(x, ((0, n_new), (0, 0)), constant_values=np.nan), retained, rng)
        for x in (quick, slow)
    )
    of_level = weight * (level_share.ravel() / retained).clip(max=1)
    of_coefficients = np.pad(_coefficient_share(context, tracks), (0, n_new))
    return Copula(
        noise_loadings,
        slow_loadings,
        (1 - of_coefficients) * (1 - weight) * np.pad(lasting, (0, n_new)),
        (1 - of_coefficients) * of_level + of_coefficients,
        shares,
        layout.sp,
        model.seed,
    )


def _coefficient_share(context: Context, tracks: ndarray) -> ndarray:
    """Give the share (R,) of the error variance that comes from the covariates' coefficients.

    For p terms that were fitted to n rows it is about p / (n + p). That error recurs at every step,
    and the hold-out cannot show it, since the effects were fitted to the hold-out too.
    """
    if (effects := context.preparation.effects) is None:
        return np.zeros(len(tracks))
    shared = effects.shared
    n_terms_of = [
        isinstance(name, int) * sum(term.candidate == name for term in shared.terms)
        for name in shared.candidates
    ]
    n_terms = (effects.fitted.weights[tracks] > 0) @ np.array(n_terms_of, float)
    n_rows = (context.panel.stops - context.prepared_on[:, 0])[
        tracks // len(context.schema.columns)
    ]
    return np.asarray(n_terms / (n_terms + np.maximum(n_rows, 1)))


def _compare(model: Model, context: Context, tracks: ndarray, weight: ndarray) -> list[ndarray]:
    """Summarise the tracks' residuals, a block at a time. Each result has a row for each track."""
    layout, panel, preparation = model.layout, context.panel, context.preparation
    length = max(min(layout.n_recent, int(panel.lengths.max())), 4)
    latest = panel.tail(length)
    prepared = preparation.scaled(preparation.panel_steps(context.schema, latest, layout), latest)
    last_stop, parts = panel.stops[tracks // len(context.schema.columns)].max(), []
    for block in track_blocks(len(tracks), length):
        series, column = np.divmod(tracks[block, None], len(context.schema.columns))
        ticks = panel.stops[series] + np.arange(-length, 0)
        residuals = prepared.take(series, ticks, column)[0]
        for period in (x for x in (layout.sp, *layout.other_periods) if 1 < x <= length / 2):
            residuals -= profile(residuals, period)[:, np.arange(-length, 0) % period]
        residuals = residuals[..., 0]
        if (is_demand := weight[block] >= _MOSTLY).any():
            residuals[is_demand] = _demand_residuals(
                model, context, tracks[block][is_demand], ticks[is_demand]
            )
        # Series are compared at the same times, so one that ended earlier lacks the latest.
        places = np.arange(length) + last_stop - panel.stops[series]
        aligned = np.take_along_axis(residuals, places.clip(max=length - 1), axis=1)
        aligned[places >= length] = np.nan
        changes = copula.changes_at_two_time_scales(aligned, layout.prediction_length)
        persistence = copula.persistence(residuals, layout.prediction_length)
        retained = copula.retained_correlation(
            np.where(is_demand[:, None], residuals, np.diff(residuals, prepend=np.nan))
        )
        parts.append((*changes, *persistence, retained))
    return [np.concatenate(x) for x in zip(*parts, strict=True)]


def _demand_residuals(model: Model, context: Context, tracks: ndarray, ticks: ndarray) -> ndarray:
    """Give the Pearson residuals (R, T) of sales around their effects and their average level."""
    demand, sales = context.preparation.demand, context.sales(model.layout)
    assert demand is not None
    values = sales.before(tracks, ticks[:, -1] + 1, ticks.shape[1])
    is_observed = ~np.isnan(values)
    effects = demand.effects_on_mean(sales, tracks, ticks, is_observed).past
    level = np.nansum(values, axis=1) / np.maximum(is_observed.sum(axis=1), 1)
    relative = values / np.where(level > 0, level, 1)[:, None]
    return np.asarray((relative - effects) / np.sqrt((effects + 0.1) * (effects + 1)))
