"""Measure how the errors of a forecast's series and steps go together, for the copula.

Between series, that is the correlation of their recent residuals. Between steps, it is what the
model's hold-out showed, adjusted to how far each series' own changes last.
"""

import numpy as np
from numpy import ndarray

from skdelta.distribution import copula
from skdelta.distribution.copula import Copula
from skdelta.distribution.dependence import assumed_shares
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.preprocessing.blocks import blocks_by_origin, in_first_order
from skdelta.preprocessing.demand.model import Sales
from skdelta.preprocessing.periods import profile
from skdelta.runtime import map_in_threads

_MOSTLY = 0.5  # a share of the forecast from which the demand model's residuals are the ones used


def measure_copula(
    model: Model, context: SeriesState, series: ndarray, level_weight: ndarray, level_share: ndarray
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


def _coefficient_share(context: SeriesState, tracks: ndarray) -> ndarray:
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


def _compare(model: Model, context: SeriesState, tracks: ndarray, weight: ndarray) -> list[ndarray]:
    """Summarise the tracks' residuals, a block at a time. Each result has a row for each track."""
    layout, panel, n_columns = model.layout, context.panel, len(context.schema.columns)
    length = max(min(layout.n_recent, int(panel.lengths.max())), 4)
    sales, is_demand = context.sales(layout), weight[: len(tracks)] >= _MOSTLY
    # Only the series that the network mostly forecasts are prepared as they are for it.
    if len(of_network := np.unique(tracks[~is_demand] // n_columns)):
        preparation, latest = (
            context.preparation.select(of_network),
            panel.select(of_network, length),
        )
        steps = preparation.panel_steps(context.schema, latest, layout)
        prepared = preparation.scaled(steps, latest)
    stops = sales.ends(tracks)

    def of_block(block: ndarray) -> tuple[ndarray, ...]:
        ticks, is_sales = stops[block, None] + np.arange(-length, 0), is_demand[block]
        residuals = np.empty(ticks.shape)
        if not is_sales.all():
            series, column = np.divmod(tracks[block][~is_sales, None], n_columns)
            values = prepared.take(
                np.asarray(of_network.searchsorted(series)), ticks[~is_sales], column
            )[0]
            for period in (x for x in (layout.sp, *layout.other_periods) if 1 < x <= length / 2):
                values -= profile(values, period)[:, np.arange(-length, 0) % period]
            residuals[~is_sales] = values[..., 0]
        if is_sales.any():
            residuals[is_sales] = _demand_residuals(
                context, sales, tracks[block][is_sales], ticks[is_sales]
            )
        # Series are compared at the same times, so one that ended earlier lacks the latest.
        places = np.arange(length) + stops.max() - stops[block, None]
        aligned = np.take_along_axis(residuals, places.clip(max=length - 1), axis=1)
        aligned[places >= length] = np.nan
        changes = copula.changes_at_two_time_scales(aligned, layout.prediction_length)
        persistence = copula.persistence(residuals, layout.prediction_length)
        retained = copula.retained_correlation(
            np.where(is_sales[:, None], residuals, np.diff(residuals, prepend=np.nan))
        )
        return *changes, *persistence, retained

    blocks = blocks_by_origin(stops, length)
    parts = map_in_threads(of_block, blocks)
    return [in_first_order(blocks, [*field]) for field in zip(*parts, strict=True)]


def _demand_residuals(
    context: SeriesState, sales: Sales, tracks: ndarray, ticks: ndarray
) -> ndarray:
    """Give the Pearson residuals (R, T) of sales around their effects and their average level."""
    demand = context.preparation.demand
    assert demand is not None
    values = sales.before(tracks, ticks[:, -1] + 1, ticks.shape[1])
    is_observed = ~np.isnan(values)
    effects = demand.effects_on_mean(sales, tracks, ticks, is_observed).past
    level = np.nansum(values, axis=1) / np.maximum(is_observed.sum(axis=1), 1)
    relative = values / np.where(level > 0, level, 1)[:, None]
    return np.asarray((relative - effects) / np.sqrt((effects + 0.1) * (effects + 1)))
