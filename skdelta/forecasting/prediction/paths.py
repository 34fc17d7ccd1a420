"""Estimate the Gaussian copula that joins a forecast's rows into sample paths.

Between series, the errors get the correlation of the series' recent residuals. Between steps, the
error variance is split into three parts (see ``distribution/copula.py``):

- A lasting error, for the network's part of the forecast. Its share is what the hold-out showed,
  adjusted to how long each series' own changes last, with James-Stein shrinkage.
- An error that all steps share, from the demand model's level and the covariates' coefficients.
- Noise that is new at each step, which is the rest.

A "pair" is one column of one series, numbered ``series * D + column``. Shapes: B series, D columns,
R pairs, and T steps of history.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.distribution import copula
from skdelta.distribution.copula import Copula
from skdelta.distribution.dependence import assumed_shares
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.panel import Panel
from skdelta.networks.base import Layout
from skdelta.preprocessing.blocks import blocks_by_origin, in_original_order
from skdelta.preprocessing.demand.sales import Sales
from skdelta.preprocessing.periods import seasonal_profile
from skdelta.runtime import map_in_threads

_MOSTLY_DEMAND = 0.5  # From this ``demand_weight`` on, the demand model's residuals are used.


class _ResidualSummary(NamedTuple):
    """What the copula needs to know of each pair's recent residuals."""

    quick_changes: ndarray  # (R, n) The standardised changes from one step to the next.
    slow_changes: ndarray  # (R, m) The standardised changes from one stretch of steps to the next.
    persistence: ndarray  # (R,) The estimated share of the error that lasts.
    persistence_variance: ndarray  # (R,) The sampling variance of that estimate.
    retained: ndarray  # (R,) The share of a correlation in the copula that is left in the values.


def estimate_copula(
    model: Model, state: SeriesState, series: ndarray, demand_weight: ndarray, level_share: ndarray
) -> Copula:
    """Build the copula of the given series (B,). New items, which the state lacks, come last.

    For the ``demand_weight`` (B, D) of its forecast, a pair's errors are noise around an uncertain
    level, which has the ``level_share`` (B, D) of their variance. The rest are the network's.
    """
    n_columns = len(state.schema.columns)
    fitted = series[series < state.panel.n_series]
    pairs = (fitted[:, None] * n_columns + np.arange(n_columns)).ravel()
    n_new_pairs = (len(series) - len(fitted)) * n_columns
    demand_weight = demand_weight.ravel()
    uses_demand = demand_weight[: len(pairs)] >= _MOSTLY_DEMAND
    summary = _summarise_residuals(model.layout, state, pairs, uses_demand)

    # The correlation between series. New items have no residuals, and get the average correlation.
    rng = np.random.default_rng([model.seed, 2])
    retained = np.pad(summary.retained, (0, n_new_pairs), constant_values=1)

    def loadings(changes: ndarray) -> ndarray:
        padded = np.pad(changes, ((0, n_new_pairs), (0, 0)), constant_values=np.nan)
        return copula.loadings(padded, retained, rng)

    noise_loadings = loadings(summary.quick_changes)
    slow_loadings = loadings(summary.slow_changes)

    # The correlation between steps.
    process_shares = assumed_shares(model.growth) if model.dependence is None else model.dependence
    network_lasting = np.pad(_lasting_share(summary, process_shares[0]), (0, n_new_pairs))
    from_level = demand_weight * (level_share.ravel() / retained).clip(max=1)
    from_coefficients = np.pad(_coefficient_share(state, pairs), (0, n_new_pairs))
    lasting_share = (1 - from_coefficients) * (1 - demand_weight) * network_lasting
    constant_share = (1 - from_coefficients) * from_level + from_coefficients
    return Copula(
        noise_loadings,
        slow_loadings,
        lasting_share,
        constant_share,
        process_shares,
        model.layout.sp,
        model.seed,
    )


def _lasting_share(summary: _ResidualSummary, pooled_noise_share: float) -> ndarray:
    """Return the share (R,) of the network's error variance that lasts beyond one step.

    A pair differs from the panel only as far as chance does not explain it (James-Stein).
    """
    persistence = summary.persistence
    chance_share = summary.persistence_variance.mean() / max(persistence.var(), 1e-9)
    reliability = (1 - chance_share).clip(0)
    deviation = reliability * (persistence - persistence.mean())
    return np.asarray((1 - pooled_noise_share + deviation).clip(0, 1))


def _coefficient_share(state: SeriesState, pairs: ndarray) -> ndarray:
    """Return the share (R,) of the error variance that comes from the covariates' coefficients.

    For p terms that were fitted to n rows it is about p / (n + p). That error recurs at every step,
    and the hold-out cannot show it, since the effects were fitted to the hold-out too.
    """
    effects = state.preparation.effects
    if effects is None:
        return np.zeros(len(pairs))
    terms_per_candidate = np.zeros(len(effects.shared.candidates))
    for i, candidate in enumerate(effects.shared.candidates):
        if isinstance(candidate, int):  # Covariates are numbered, and other candidates are named.
            terms_per_candidate[i] = sum(x.candidate == candidate for x in effects.shared.terms)
    is_in_use = effects.fitted.weights[pairs] > 0
    n_terms = is_in_use @ terms_per_candidate
    series = pairs // len(state.schema.columns)
    n_rows = (state.panel.stops - state.prepared_on[:, 0])[series]
    return np.asarray(n_terms / (n_terms + np.maximum(n_rows, 1)))


def _summarise_residuals(
    layout: Layout, state: SeriesState, pairs: ndarray, uses_demand: ndarray
) -> _ResidualSummary:
    """Compute and summarise the pairs' recent residuals, a block of pairs at a time.

    They are the demand model's residuals where ``uses_demand`` (R,), and else the prepared values
    less their seasonal pattern.
    """
    n_columns = len(state.schema.columns)
    length = max(min(layout.n_recent, int(state.panel.lengths.max())), 4)
    sales = state.sales(layout)
    stops = sales.ends(pairs)
    # To save time, only the series that the network mostly forecasts are prepared.
    network_series = np.unique(pairs[~uses_demand] // n_columns)
    if len(network_series):
        preparation = state.preparation.select(network_series)
        latest = state.panel.select(network_series, length)
        prepared = preparation.scaled(preparation.panel_steps(state.schema, latest, layout), latest)

    def summarise_block(block: ndarray) -> _ResidualSummary:
        ticks = stops[block, None] + np.arange(-length, 0)
        is_demand = uses_demand[block]
        residuals = np.empty(ticks.shape)
        if not is_demand.all():
            series, columns = np.divmod(pairs[block][~is_demand, None], n_columns)
            renumbered = np.asarray(network_series.searchsorted(series))
            residuals[~is_demand] = _deseasonalised(
                prepared, layout, renumbered, ticks[~is_demand], columns
            )
        if is_demand.any():
            residuals[is_demand] = _demand_residuals(
                state, sales, pairs[block][is_demand], ticks[is_demand]
            )

        horizon = layout.prediction_length
        aligned = _aligned_in_time(residuals, n_behind=stops.max() - stops[block])
        quick_changes, slow_changes = copula.changes_at_two_time_scales(aligned, horizon)
        persistence, variance = copula.persistence(residuals, horizon)
        one_step_errors = np.where(
            is_demand[:, None], residuals, np.diff(residuals, prepend=np.nan)
        )
        retained = copula.retained_correlation(one_step_errors)
        return _ResidualSummary(quick_changes, slow_changes, persistence, variance, retained)

    blocks = blocks_by_origin(stops, length)
    parts = map_in_threads(summarise_block, blocks)
    return _ResidualSummary(
        *(in_original_order(blocks, list(field)) for field in zip(*parts, strict=True))
    )


def _deseasonalised(
    prepared: Panel, layout: Layout, series: ndarray, ticks: ndarray, columns: ndarray
) -> ndarray:
    """Return prepared values at ``ticks`` (R, T), less the profile of each period seen twice.

    ``series`` and ``columns`` are (R, 1).
    """
    length = ticks.shape[1]
    values = prepared.take(series, ticks, columns)[0]
    for period in (layout.sp, *layout.other_periods):
        if 1 < period <= length / 2:
            values -= seasonal_profile(values, period)[:, np.arange(-length, 0) % period]
    return values[..., 0]


def _demand_residuals(state: SeriesState, sales: Sales, pairs: ndarray, ticks: ndarray) -> ndarray:
    """Return Pearson residuals (R, T) of sales around their effects and their average level."""
    demand = state.preparation.demand
    assert demand is not None
    values = sales.values_before(pairs, ticks[:, -1] + 1, ticks.shape[1])
    is_observed = ~np.isnan(values)
    expected = demand.effects_on_mean(sales, pairs, ticks, is_observed).past
    level = np.nansum(values, axis=1) / np.maximum(is_observed.sum(axis=1), 1)
    relative = values / np.where(level > 0, level, 1)[:, None]
    # The variance has a negative binomial's form, but stays above 0 where no sale is expected.
    variance = (expected + 0.1) * (expected + 1)
    return np.asarray((relative - expected) / np.sqrt(variance))


def _aligned_in_time(residuals: ndarray, n_behind: ndarray) -> ndarray:
    """Shift residuals (R, T) so that each column is one time for all pairs.

    A pair that ended ``n_behind`` (R,) steps before the latest one gets NaN for those steps.
    """
    length = residuals.shape[1]
    positions = np.arange(length) + n_behind[:, None]
    aligned = np.take_along_axis(residuals, positions.clip(max=length - 1), axis=1)
    aligned[positions >= length] = np.nan
    return aligned
