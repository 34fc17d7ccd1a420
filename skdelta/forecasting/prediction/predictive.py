"""Put together the predictive distribution of each row. Every forecast is read from it.

The network gives quantiles, whose upper tail is checked against the series' own record. For
noisy sales these are averaged with the demand model's. Small counts are rounded, and a series
that has stopped selling is 0 unless it comes back.

Shapes: B origins, H steps ahead, D columns, T steps of history, and R = B * D tracks.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.distribution.demand import forecast_demand
from skdelta.distribution.marginals import Marginals, averaged, with_limited_tail
from skdelta.forecasting.settings.parameters import SharedParameters, limits
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.schema import Rows, Schema
from skdelta.networks.base import LEVELS, Layout
from skdelta.preprocessing import amounts
from skdelta.preprocessing.blocks import blocks_by_origin, in_first_order
from skdelta.preprocessing.demand.model import Demand, Sales
from skdelta.runtime import map_in_threads

_STEPS_TO_CONFIRM_STOP = 1100  # three years of days, which show an earlier off-season
_ENDED_SHARE = 0.15  # of all stops; the others are outages
_OUTAGE_DAYS = 7.0  # that an outage lasts on average
_MOST_DAYS_A_STEP = 4.0  # that a step counts for, since one empty month is weak evidence
_OFTEN_ZERO = 0.1  # a share of zeros from which a negative value can only be a refund
# A series is yes/no if a Poisson count would have had so many values above 1, and it had none.
_SALES_FOR_YES_NO = 4.0


class Predictive(NamedTuple):
    marginals: Marginals  # (B, H, D)
    demand_weight: ndarray  # (B, D) the demand model's share of the forecast
    level_share: ndarray  # (B, D) see ``DemandForecast``


class _History(NamedTuple):
    """What the rows before each origin say of a track. Each field is (R,)."""

    is_amount: ndarray
    is_often_zero: ndarray
    count_unit: ndarray
    record_high: ndarray
    ceiling: ndarray  # one unit for a yes/no series, and infinite for any other
    n_stopped: ndarray  # steps since its last sale, if it has stopped selling


def predictive_distribution(
    model: Model, context: SeriesState, parameters: SharedParameters, origins: Rows, n_steps: int
) -> Predictive:
    """Forecast ``n_steps`` from each origin. The context holds the future's covariates."""
    layout, n_columns = model.layout, len(context.schema.columns)
    shape, demand = (len(origins.series), n_columns), context.preparation.demand
    tracks = (origins.series[:, None] * n_columns + np.arange(n_columns)).ravel()
    first_ticks = origins.ticks.repeat(n_columns)
    history = _read_history(context, layout, tracks, first_ticks, bool(parameters.non_negative))
    weight = history.is_amount * (0.0 if demand is None else demand.weights(tracks))

    # Until the end, the arrays have a row for each track.
    knots: ndarray = np.zeros((len(origins.series), n_columns, n_steps, len(LEVELS)))
    if (is_needed := (weight.reshape(shape) < 1).any(axis=1)).any():
        needed, places = np.unique(origins.series[is_needed], return_inverse=True)
        n_hidden = history.n_stopped.reshape(shape)[is_needed]
        from_network = model.forecast(
            context.select(needed),
            places,
            origins.ticks[is_needed],
            n_steps,
            n_hidden,
            bool(parameters.verbose),
        )
        record_high = history.record_high.reshape(shape)[is_needed, :, None]
        knots[is_needed] = with_limited_tail(from_network.swapaxes(1, 2), record_high)
    knots = knots.reshape(len(tracks), n_steps, -1)

    floor = _floor(context, parameters, origins).ravel()
    cannot_be_negative = (weight > 0) | (history.n_stopped > 0) | history.is_often_zero
    floor = np.where(cannot_be_negative, floor.clip(0), floor)
    unit = history.count_unit[:, None]
    marginals = Marginals.of(knots, 0.0, floor[:, None], np.inf, unit)

    level_share = np.zeros(len(tracks))
    if demand is not None and len(noisy := np.flatnonzero(weight)):
        sales, of_network = context.sales(layout), marginals

        def forecast_block(rows: ndarray) -> Marginals:
            of_rows = _History(*(field[rows] for field in history))
            part, level_share[rows] = _demand(
                demand, sales, tracks[rows], first_ticks[rows], of_rows, n_steps
            )
            if not (is_mixed := weight[rows] < 1).any():
                return part
            mixed = rows[is_mixed]
            both = averaged(part[is_mixed], of_network[mixed], weight[mixed, None])
            return part.with_entries(is_mixed, both)

        blocks = [noisy[x] for x in blocks_by_origin(first_ticks[noisy], layout.n_recent + n_steps)]
        parts = Marginals.concatenate(map_in_threads(forecast_block, blocks))
        marginals = marginals.with_entries(np.concatenate(blocks), parts)

    zero_chance = marginals.zero_chance
    if history.n_stopped.any():
        is_back = _chance_of_resuming(context.schema, history.n_stopped, n_steps)
        zero_chance = 1 - is_back * (1 - zero_chance)
    low, high = limits(parameters.bounds)
    ceiling = history.ceiling.clip(low, high)
    marginals = Marginals.of(
        marginals.knots, zero_chance, floor.clip(low, high)[:, None], ceiling[:, None], unit
    )
    by_origin = marginals.map(lambda x: x.reshape(*shape, *x.shape[1:]).swapaxes(1, 2))
    return Predictive(by_origin, weight.reshape(shape), level_share.reshape(shape))


def days_of_silence(schema: Schema, n_steps: ndarray) -> ndarray:
    """Convert steps with no sale or no row to the days that they count for."""
    spacing = schema.grid.spacing
    days_a_step = 1 if spacing is None else min(spacing / pd.Timedelta("1D"), _MOST_DAYS_A_STEP)
    return np.asarray(n_steps * days_a_step)


def _floor(context: SeriesState, parameters: SharedParameters, origins: Rows) -> ndarray:
    """(B, D): 0 for a series that has never been negative; a running total's latest value."""
    bounds = context.preparation.bounds
    is_non_negative = bounds.hold_until(context.panel, *origins) & bool(parameters.non_negative)
    return np.maximum(
        np.where(is_non_negative, 0.0, -np.inf), bounds.reached(context.panel, *origins)
    )


def _read_history(
    context: SeriesState, layout: Layout, tracks: ndarray, first_ticks: ndarray, may_be_amount: bool
) -> _History:
    sales = context.sales(layout)

    def of_block(block: ndarray) -> _History:
        values = sales.before(tracks[block], first_ticks[block], layout.n_recent)
        is_amount = amounts.are_amounts(values) & may_be_amount
        n_observed, n_sales = (~np.isnan(values)).sum(axis=1), (values > 0).sum(axis=1)
        is_often_zero = is_amount & ((values == 0).sum(axis=1) > _OFTEN_ZERO * n_observed)
        unit = amounts.count_units(values) * is_amount
        highest = np.fmax.reduce(values, axis=1)
        is_yes_no = (unit > 0) & (highest < 1.5 * unit)
        is_yes_no &= n_sales**2 > 2 * _SALES_FOR_YES_NO * n_observed

        n_stopped = amounts.steps_since_stop(values) * is_amount
        record_high = np.where(is_amount & (n_observed > 0), highest, np.inf)
        ceiling = np.where(is_yes_no, unit, np.inf)
        return _History(is_amount, is_often_zero, unit, record_high, ceiling, n_stopped)

    blocks = blocks_by_origin(first_ticks, layout.n_recent)
    parts = map_in_threads(of_block, blocks)
    history = _History(*(in_first_order(blocks, [*field]) for field in zip(*parts, strict=True)))
    if len(suspects := np.flatnonzero(history.n_stopped)):
        panel = context.history_of(np.unique(tracks[suspects] // len(context.schema.columns)))
        sales = context.preparation.sales(context.schema, panel, layout)
        length = max(_STEPS_TO_CONFIRM_STOP, layout.n_recent)
        for block in (suspects[x] for x in blocks_by_origin(first_ticks[suspects], length)):
            longer = sales.before(tracks[block], first_ticks[block], length)
            history.n_stopped[block] = amounts.steps_since_stop(longer)
    return history


def _demand(
    demand: Demand,
    sales: Sales,
    tracks: ndarray,
    first_ticks: ndarray,
    history: _History,
    n_steps: int,
) -> tuple[Marginals, ndarray]:
    """Forecast some tracks by the demand model, as they would sell if they had not stopped."""
    n_past = sales.layout.n_recent
    values = sales.before(tracks, first_ticks, n_past)
    values = amounts.without_last(values, history.n_stopped)
    values = amounts.without_zeros_before_launch(values)
    ticks = first_ticks[:, None] + np.arange(-n_past, n_steps)
    effects = demand.effects_on_mean(sales, tracks, ticks, ~np.isnan(values))
    marginals, level_share = forecast_demand(
        values,
        effects,
        history.count_unit,
        history.ceiling,
        demand.prior.memory_chances,
    )
    is_closed = sales.is_closed(tracks, ticks[:, n_past:], is_future=True)
    zero_chance = np.where(is_closed, 1.0, marginals.zero_chance)
    return replace(marginals, zero_chance=zero_chance), level_share


def _chance_of_resuming(schema: Schema, n_stopped: ndarray, n_steps: int) -> ndarray:
    """The chance (R, H) that a series is selling at each step, after so many steps (R,) of none.

    A stop is either the end or an outage. Outages are short, so the longer it has lasted, the
    likelier it is the end. An outage is expected to last as long again as it has so far.
    """
    still_out = (1 - _ENDED_SHARE) * np.exp(-days_of_silence(schema, n_stopped) / _OUTAGE_DAYS)
    is_outage = still_out / (still_out + _ENDED_SHARE)
    is_over = -np.expm1(-np.arange(1, n_steps + 1) / np.maximum(n_stopped, 1)[:, None])
    return np.where(n_stopped[:, None] > 0, is_outage[:, None] * is_over, 1.0)
