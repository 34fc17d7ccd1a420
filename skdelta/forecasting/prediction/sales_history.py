"""Find out from the rows before an origin whether a series is a count, often zero, or stopped.

These facts shape the predictive distribution in ``predictive.py``. A "pair" is one column of one
series, numbered ``series * D + column``. Shapes: R pairs, each with an origin, and H steps ahead.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing import amounts
from skdelta.preprocessing.blocks import blocks_by_origin, in_original_order
from skdelta.runtime import map_in_threads

_STEPS_TO_CONFIRM_STOP = 1100  # Three years of days would show that a stop is only an off-season.
_ENDED_SHARE = 0.15  # This share of all stops are permanent. The others are outages.
_OUTAGE_DAYS = 7.0  # An outage lasts this long on average.
_MOST_DAYS_A_STEP = 4.0  # A step counts as at most so many days, as one empty month says little.
_OFTEN_ZERO = 0.1  # With a larger share of zeros, a negative value can only be a refund.
# A series is yes/no if a Poisson count would have had so many values above 1, and it had none.
_SALES_FOR_YES_NO = 4.0


class SalesHistory(NamedTuple):
    """The facts about each pair. Every field is (R,)."""

    is_amount: ndarray  # Whether it is treated as sales; see ``amounts.are_amounts``.
    is_often_zero: ndarray
    count_unit: ndarray  # The unit that its values are small multiples of, or 0 if there is none.
    highest: ndarray  # Its highest recent value, or infinity if it is not an amount.
    ceiling: ndarray  # One unit for a yes/no series, and infinity for any other.
    n_stopped: ndarray  # The steps since its last sale if it has stopped selling, or else 0.


def read_sales_history(
    state: SeriesState, layout: Layout, pairs: ndarray, origins: ndarray, may_be_amount: bool
) -> SalesHistory:
    """Summarise the recent rows of the ``pairs`` (R,) before their ``origins`` (R,), in ticks."""
    sales = state.sales(layout)

    def summarise_block(block: ndarray) -> SalesHistory:
        values = sales.values_before(pairs[block], origins[block], layout.n_recent)
        return _summarise(values, may_be_amount)

    blocks = blocks_by_origin(origins, layout.n_recent)
    parts = map_in_threads(summarise_block, blocks)
    history = SalesHistory(
        *(in_original_order(blocks, list(field)) for field in zip(*parts, strict=True))
    )

    # Only the few pairs that seem to have stopped are checked against a longer history.
    stopped = np.flatnonzero(history.n_stopped)
    if len(stopped):
        panel = state.history_of(np.unique(pairs[stopped] // len(state.schema.columns)))
        longer_sales = state.preparation.sales(state.schema, panel, layout)
        lookback = max(_STEPS_TO_CONFIRM_STOP, layout.n_recent)
        for block in blocks_by_origin(origins[stopped], lookback):
            rows = stopped[block]
            values = longer_sales.values_before(pairs[rows], origins[rows], lookback)
            history.n_stopped[rows] = amounts.steps_since_stop(values)
    return history


def _summarise(values: ndarray, may_be_amount: bool) -> SalesHistory:
    """Summarise the latest values (R, T) of some pairs."""
    is_amount = amounts.are_amounts(values) & may_be_amount
    n_observed = (~np.isnan(values)).sum(axis=1)
    n_sales = (values > 0).sum(axis=1)
    n_zeros = (values == 0).sum(axis=1)
    count_unit = amounts.count_units(values) * is_amount
    highest = np.fmax.reduce(values, axis=1)

    # A Poisson count would have about n_sales ** 2 / (2 * n_observed) values above 1.
    is_yes_no = (count_unit > 0) & (highest < 1.5 * count_unit)
    is_yes_no &= n_sales**2 > 2 * _SALES_FOR_YES_NO * n_observed
    return SalesHistory(
        is_amount=is_amount,
        is_often_zero=is_amount & (n_zeros > _OFTEN_ZERO * n_observed),
        count_unit=count_unit,
        highest=np.where(is_amount & (n_observed > 0), highest, np.inf),
        ceiling=np.where(is_yes_no, count_unit, np.inf),
        n_stopped=amounts.steps_since_stop(values) * is_amount,
    )


def chance_of_selling(schema: Schema, n_stopped: ndarray, n_steps: int) -> ndarray:
    """Return the chance (R, H) that each pair is on sale, ``n_stopped`` (R,) steps into a stop.

    A stop is either permanent or an outage of exponential length. By Bayes' rule, the longer it has
    lasted, the likelier it is permanent. An outage is expected to last as long again as it has so
    far. The chance is 1 for a pair that has not stopped.
    """
    outage_lasts_so_long = np.exp(-days_of_silence(schema, n_stopped) / _OUTAGE_DAYS)
    outage_weight = (1 - _ENDED_SHARE) * outage_lasts_so_long
    outage_chance = outage_weight / (outage_weight + _ENDED_SHARE)
    leads = np.arange(1, n_steps + 1)
    chance_outage_is_over = -np.expm1(-leads / np.maximum(n_stopped, 1)[:, None])
    return np.where(n_stopped[:, None] > 0, outage_chance[:, None] * chance_outage_is_over, 1.0)


def days_of_silence(schema: Schema, n_steps: ndarray) -> ndarray:
    """Convert numbers of steps with no sale or no row to the days that they count for."""
    spacing = schema.grid.spacing
    days_a_step = 1 if spacing is None else min(spacing / pd.Timedelta("1D"), _MOST_DAYS_A_STEP)
    return np.asarray(n_steps * days_a_step)
