"""Describe each row by the conditions under which a series could be closed.

A condition is a kind, such as "weekday" or a flag of ``X``, and a code, such as 6 for Sunday. In
each row, each kind has one code, or -1 if none of its conditions holds there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.covariates import per_feature
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.effects.dates import NO_EVENT
from skdelta.preprocessing.effects.series import dates_at

Kind = str | int  # This is a kind of date, or the number of an encoded covariate.
# No kind has this many codes. So a (series, column) pair's number and a code fit into one key,
# which is ``pair * N_CODES + code``.
N_CODES = 2**20

# This is added to the codes of dates, so that the days before a holiday are not negative.
_CODE_OFFSET = 100
# Months are conditions only if a step is shorter than this many days.
_LONGEST_STEP_FOR_MONTHS = 100


@dataclass(frozen=True, eq=False)
class Conditions:
    """A reader of the conditions that hold in a panel's rows."""

    schema: Schema
    layout: Layout

    def kinds(self, ticks: ndarray) -> list[Kind]:
        """List the kinds that some sorted ticks can show, the most reliable first."""
        is_known = per_feature(self.schema.covariates, "role") == "future"
        is_flag = ~per_feature(self.schema.covariates, "scaled_by_series").astype(bool)
        kinds: list[Kind] = [int(feature) for feature in np.flatnonzero(is_known & is_flag)]
        dates = dates_at(self.schema.grid, ticks, self.layout.effects.holidays)
        if dates is None:
            return kinds
        if dates.is_daily_or_finer and self.layout.effects.reads_dates:
            kinds.append("weekday")
        if self.layout.effects.reads_dates and dates.step < _LONGEST_STEP_FOR_MONTHS:
            kinds.append("month")
        if dates.is_daily_or_finer:
            kinds += [name for name in dates.named_days if name.startswith("holiday")]
            if self.layout.effects.reads_dates:
                kinds += ["date", "Easter"]
        return kinds

    def flag_codes(self, feature: int, covariates: ndarray) -> ndarray:
        """Return a flag's codes (...) in rows of covariates (..., C): 0 if off, and 1 if on."""
        values = covariates[..., feature]
        return np.where(np.isnan(values), -1, values != (self._off_values[feature] or 0))

    def date_codes(self, kind: str, ticks: ndarray) -> ndarray:
        """Return the codes of a kind of date, in the shape of the ticks."""
        positions, distinct_ticks = pd.factorize(ticks.ravel(), sort=True)
        dates = dates_at(self.schema.grid, distinct_ticks, self.layout.effects.holidays)
        if dates is None:
            return np.full(ticks.shape, -1)
        if kind == "weekday":
            codes = dates.weekday
        elif kind == "month":
            codes = np.asarray(dates.stamps.month)
        else:
            codes = dates.codes(kind)[:, 0]
            codes = np.where(codes == NO_EVENT, -1, codes + _CODE_OFFSET)
        return np.asarray(codes[positions].reshape(ticks.shape))

    @cached_property
    def _off_values(self) -> ndarray:
        return per_feature(self.schema.covariates, "off")
