"""Compute the predictive distribution of each row, from which every kind of forecast is read.

It is a hurdle distribution: 0 with some chance, and otherwise a value from nine quantiles, which is
rounded if the series counts in small units (``distribution/marginals.py``).

1. The network forecasts quantiles. Their upper tail is limited beyond the series' highest value.
2. For noisy sales, these are averaged with the demand model's quantiles, or replaced by them.
3. A series that has stopped selling is 0, except for the chance that it resumes.
4. The user's bounds are applied.

A "pair" is one column of one series, numbered ``series * D + column``. Shapes: B origins, H steps
ahead, D columns, Q quantile levels, and R = B * D pairs.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.distribution.demand import forecast_demand
from skdelta.distribution.marginals import Marginals, averaged, with_limited_tail
from skdelta.forecasting.prediction.sales_history import (
    SalesHistory,
    chance_of_selling,
    read_sales_history,
)
from skdelta.forecasting.settings.parameters import SharedParameters, limits
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.labels import Rows
from skdelta.networks.base import LEVELS
from skdelta.preprocessing import amounts
from skdelta.preprocessing.blocks import blocks_by_origin
from skdelta.preprocessing.demand.model import Demand
from skdelta.preprocessing.demand.sales import Sales
from skdelta.runtime import map_in_threads


class Predictive(NamedTuple):
    """The distribution of each step from each origin, with what joint paths need to know of it."""

    marginals: Marginals  # (B, H, D)
    demand_weight: ndarray  # (B, D) The demand model's share of the forecast.
    level_share: ndarray  # (B, D) The share of that model's variance that is error in the level.


def predictive_distribution(
    model: Model, state: SeriesState, parameters: SharedParameters, origins: Rows, n_steps: int
) -> Predictive:
    """Forecast ``n_steps`` from each origin. ``state`` must hold the future's covariates."""
    n_columns = len(state.schema.columns)
    pairs = (origins.series[:, None] * n_columns + np.arange(n_columns)).ravel()
    origin_ticks = origins.ticks.repeat(n_columns)
    history = read_sales_history(
        state, model.layout, pairs, origin_ticks, bool(parameters.non_negative)
    )
    demand = state.preparation.demand
    demand_weight = history.is_amount * (0.0 if demand is None else demand.demand_weights(pairs))

    # 1. Forecast with the network. Until the last step, every array has a row for each pair.
    knots = _network_quantiles(
        model, state, origins, n_steps, history, demand_weight, bool(parameters.verbose)
    )
    floor = _floor(state, parameters, origins).ravel()
    cannot_be_negative = (demand_weight > 0) | (history.n_stopped > 0) | history.is_often_zero
    floor = np.where(cannot_be_negative, floor.clip(0), floor)
    count_unit = history.count_unit[:, None]
    marginals = Marginals.of(knots, 0.0, floor[:, None], np.inf, count_unit)

    # 2. Blend in the demand model.
    level_share = np.zeros(len(pairs))
    if demand is not None and demand_weight.any():
        sales = state.sales(model.layout)
        marginals, level_share = _blend_with_demand(
            marginals, demand, sales, pairs, origin_ticks, history, demand_weight
        )

    # 3. Allow for series that have stopped.
    zero_chance = marginals.zero_chance
    if history.n_stopped.any():
        selling_chance = chance_of_selling(state.schema, history.n_stopped, n_steps)
        zero_chance = 1 - selling_chance * (1 - zero_chance)

    # 4. Apply the user's bounds, and arrange the result by origin.
    low, high = limits(parameters.bounds)
    floor = floor.clip(low, high)[:, None]
    ceiling = history.ceiling.clip(low, high)[:, None]
    marginals = Marginals.of(marginals.knots, zero_chance, floor, ceiling, count_unit)
    shape = (len(origins.series), n_columns)
    by_origin = marginals.map(lambda x: x.reshape(*shape, *x.shape[1:]).swapaxes(1, 2))
    return Predictive(by_origin, demand_weight.reshape(shape), level_share.reshape(shape))


def _network_quantiles(
    model: Model,
    state: SeriesState,
    origins: Rows,
    n_steps: int,
    history: SalesHistory,
    demand_weight: ndarray,
    verbose: bool,
) -> ndarray:
    """Return the network's quantiles (R, H, Q), or zeros where the demand model needs no help.

    The zeros since a stop are hidden from the network, so it forecasts the sales on resuming.
    """
    shape = (len(origins.series), len(state.schema.columns))
    knots = np.zeros((*shape, n_steps, len(LEVELS)))
    is_needed = (demand_weight.reshape(shape) < 1).any(axis=1)
    if is_needed.any():
        series, renumbered = np.unique(origins.series[is_needed], return_inverse=True)
        n_hidden = history.n_stopped.reshape(shape)[is_needed]
        quantiles = model.forecast(
            state.select(series), renumbered, origins.ticks[is_needed], n_steps, n_hidden, verbose
        )
        highest = history.highest.reshape(shape)[is_needed, :, None]
        knots[is_needed] = with_limited_tail(quantiles.swapaxes(1, 2), highest)
    return knots.reshape(len(demand_weight), n_steps, -1)


def _floor(state: SeriesState, parameters: SharedParameters, origins: Rows) -> ndarray:
    """Return the lowest value (B, D) that a forecast may take, by the history before its origin.

    That is 0 for a series that has never been negative, and the latest value for a running total.
    """
    bounds = state.preparation.bounds
    is_non_negative = bounds.is_non_negative_before(state.panel, *origins) & bool(
        parameters.non_negative
    )
    total_so_far = bounds.running_total_floor(state.panel, *origins)
    return np.maximum(np.where(is_non_negative, 0.0, -np.inf), total_so_far)


def _blend_with_demand(
    of_network: Marginals,
    demand: Demand,
    sales: Sales,
    pairs: ndarray,
    origin_ticks: ndarray,
    history: SalesHistory,
    demand_weight: ndarray,
) -> tuple[Marginals, ndarray]:
    """Average the network's distributions (R, H) with the demand model's, by ``demand_weight``.

    Returns the blended distributions (R, H), and the ``level_share`` (R,) of ``Predictive``.
    """
    n_steps = of_network.knots.shape[1]
    level_share = np.zeros(len(pairs))

    def blend_block(rows: ndarray) -> Marginals:
        block_history = SalesHistory(*(field[rows] for field in history))
        of_demand, level_share[rows] = _demand_forecast(
            demand, sales, pairs[rows], origin_ticks[rows], block_history, n_steps
        )
        is_mixed = demand_weight[rows] < 1
        if not is_mixed.any():
            return of_demand
        mixed = rows[is_mixed]
        blend = averaged(of_demand[is_mixed], of_network[mixed], demand_weight[mixed, None])
        return of_demand.with_entries(is_mixed, blend)

    noisy = np.flatnonzero(demand_weight)
    length = sales.layout.n_recent + n_steps
    blocks = [noisy[block] for block in blocks_by_origin(origin_ticks[noisy], length)]
    blended = Marginals.concatenate(map_in_threads(blend_block, blocks))
    return of_network.with_entries(np.concatenate(blocks), blended), level_share


def _demand_forecast(
    demand: Demand,
    sales: Sales,
    pairs: ndarray,
    origin_ticks: ndarray,
    history: SalesHistory,
    n_steps: int,
) -> tuple[Marginals, ndarray]:
    """Forecast some pairs with the demand model, as they would sell if they had not stopped.

    Returns their distributions (R, H), which are exactly 0 when closed, and ``level_share`` (R,).
    """
    n_past = sales.layout.n_recent
    values = sales.values_before(pairs, origin_ticks, n_past)
    values = amounts.without_last(values, history.n_stopped)
    values = amounts.without_zeros_before_launch(values)
    ticks = origin_ticks[:, None] + np.arange(-n_past, n_steps)
    effects = demand.effects_on_mean(sales, pairs, ticks, ~np.isnan(values))
    marginals, level_share = forecast_demand(
        values, effects, history.count_unit, history.ceiling, demand.prior.memory_chances
    )
    is_closed = sales.is_closed(pairs, ticks[:, n_past:], is_future=True)
    zero_chance = np.where(is_closed, 1.0, marginals.zero_chance)
    return replace(marginals, zero_chance=zero_chance), level_share
