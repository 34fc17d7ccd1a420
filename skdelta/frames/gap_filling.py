"""This module imputes the covariates of the rows that a sales export leaves out.

The filled values must say nothing about the target. Missing values would mark the days with no
sale. A value that is carried forward would change only on days with a sale. So each gap copies a
*donor*: the known row before it or the one after it. The switch from one to the other comes at a
time that is drawn uniformly, as the true change may have. This is a form of hot-deck imputation.

Where series agree at every time that they share, as on the weather or on one item's price in all
stores, they are donors to each other.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.exports import hash_labels

# Series share a covariate if their agreement would have less than this probability by chance.
_SIGNIFICANCE = 1e-3


class Donors(NamedTuple):
    """For each row, the rows that it may copy a covariate from. A known row is its own donor."""

    before: ndarray  # (rows,) The nearest known row before it.
    after: ndarray  # (rows,) The nearest known row after it.
    chosen: ndarray  # (rows,) The one of those two that is copied.


class GapFiller(NamedTuple):
    """The layout of a table's rows, from which the donors of any of its covariates are found."""

    series: ndarray  # (rows,) The series of each row. Rows are sorted by series and time.
    ticks: ndarray  # (rows,) The rank of each row's stamp.
    draws: ndarray  # (rows,) A uniform number from 0 to 1.
    keys: pd.Index | None  # The key of each series.

    @classmethod
    def of(cls, index: pd.Index, series: ndarray, keys: pd.Index | None) -> "GapFiller":
        """Describe the rows of a tidy index, whose series numbers and keys are passed too."""
        ticks, stamps = pd.factorize(index.get_level_values(-1), sort=True)
        # The draws come from a hash of the date, so that every delivery of a table gets the same.
        draws = hash_labels(stamps) % 1024 / 1024
        return cls(series, ticks, draws[ticks], keys)

    def donors(self, codes: ndarray, is_gap: ndarray) -> Donors:
        """Find a donor for each gap of one covariate, whose values are numbered by ``codes``.

        Both arguments are (rows,). A gap that has no known row in its group is its own donor.
        """
        donors = Donors(*np.tile(np.arange(len(codes)), (3, 1)))
        known = np.flatnonzero(~is_gap)
        gaps = np.flatnonzero(is_gap)
        if not (len(known) and len(gaps)):
            return donors

        # Lay the groups' time lines end to end, so that one search finds every gap's neighbours.
        groups = _sharing_groups(codes[known], self.series[known], self.ticks[known], self.keys)
        row_groups = groups[self.series]
        positions = row_groups * (self.ticks.max() + 1) + self.ticks
        known = known[np.argsort(positions[known], kind="stable")]
        following = np.searchsorted(positions[known], positions[gaps])
        before = known[(following - 1).clip(0)]
        after = known[following.clip(max=len(known) - 1)]

        # At either end of a group's time line, the one neighbour serves as both.
        has_before = (following > 0) & (row_groups[before] == row_groups[gaps])
        has_after = (following < len(known)) & (row_groups[after] == row_groups[gaps])
        before = np.where(has_before, before, np.where(has_after, after, gaps))
        after = np.where(has_after, after, before)

        # All the gaps between two known rows use the later row's draw, so the value switches once.
        elapsed = positions[gaps] - positions[before]
        distance = positions[after] - positions[before]
        has_switched = elapsed > self.draws[after] * distance
        donors.before[gaps] = before
        donors.after[gaps] = after
        donors.chosen[gaps] = np.where(has_switched, after, before)
        return donors


def _sharing_groups(
    values: ndarray, series: ndarray, ticks: ndarray, keys: pd.Index | None
) -> ndarray:
    """Return the group (S,) of each series, such that a group's series share the covariate.

    The first three arguments describe the known rows. The groupings that are tried are all series
    together, and then each key, from the coarsest. If none fits, each series is a group.
    """
    each_alone = np.arange(1 if keys is None else len(keys))
    varies_over_time = ((values[1:] != values[:-1]) & (series[1:] == series[:-1])).any()
    if keys is None or not varies_over_time:
        return each_alone

    value_shares = np.unique(values, return_counts=True)[1] / len(values)
    chance_of_agreeing = (value_shares**2).sum()  # This is for two rows that are drawn at random.
    all_together = np.zeros_like(each_alone)
    by_key = [pd.factorize(keys.get_level_values(level))[0] for level in range(keys.nlevels)]
    for groups in (all_together, *sorted(by_key, key=np.max)):
        # A cell is one group at one time. All of its rows must have the same value.
        cells, distinct_cells = pd.factorize(groups[series] * (np.ptp(ticks) + 1) + ticks)
        cell_values = np.empty(len(distinct_cells), values.dtype)
        cell_values[cells] = values  # This keeps any one of the values in each cell.
        n_comparisons = len(cells) - len(distinct_cells)
        is_significant = chance_of_agreeing**n_comparisons < _SIGNIFICANCE
        if is_significant and (cell_values[cells] == values).all():
            return groups
    return each_alone
