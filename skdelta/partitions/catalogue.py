"""This module lists the series of a large table, and chooses the sample and the partitions.

The forecaster is fitted to the sample, and each partition is forecast by one task. Series are
sorted by the hashes of their keys: a random order that does not depend on how the table is stored.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.partitions.reading import TableOptions, hash_rows, split_part

# A partition has about this many rows of history at most. The limit is needed because filling in
# absent rows may multiply the size of the table's own partitions.
_MAX_PARTITION_ROWS = 2_000_000
# A partition has at least this share of the sample's rows, since each task loads the sample's fit.
_MIN_SHARE_OF_SAMPLE = 0.25
# A group of series that must stay together may be this many times as large as a partition.
_MAX_GROUP_RATIO = 3


@dataclass(frozen=True, eq=False)
class Catalogue:
    """A list of a table's S series, which is small enough for the calling process to hold."""

    labels: pd.DataFrame  # (S rows) The keys, and the other columns by which totals are grouped.
    hashes: ndarray  # (S,) The hash of each series' keys.
    n_rows: ndarray  # (S,) The rows of history, with any zeros filled in. A new item has none.
    last_rows: pd.MultiIndex  # The keys and the last time of each series that has a history.

    @classmethod
    def of_part(
        cls,
        rows: pd.DataFrame,
        calendar_rows: pd.DataFrame,
        options: TableOptions,
        by: list[Hashable],
    ) -> "Catalogue | None":
        """List the series in ``rows``, which must hold whole series. Returns None if it is empty.

        ``calendar_rows`` has a row for each date of the whole table.
        """
        rows = rows.dropna(how="all")
        if rows.empty:
            return None
        # With ``absent`` set, ``split_table`` does not warn of absent rows once for each part.
        quiet_options = replace(options, absent=options.absent or "missing")
        y = split_part(rows[options.columns], calendar_rows, quiet_options)[0]
        labels = series_labels(rows, options.keys, by)
        by_series = y.groupby(level=options.keys)
        sizes = by_series.size().rename("__n_rows").to_frame().reset_index()
        sizes = labels[options.keys].merge(sizes, how="left", on=options.keys)
        n_rows = sizes["__n_rows"].fillna(0).to_numpy(np.int64)
        hashes = hash_rows(labels[options.keys])
        last_rows = by_series.tail(1).index.remove_unused_levels()
        return cls(labels, hashes, n_rows, last_rows)

    @classmethod
    def joined(cls, parts: list["Catalogue"]) -> "Catalogue":
        """List the series of all parts, in the order of their hashes."""
        hashes = np.concatenate([part.hashes for part in parts])
        order = hashes.argsort()
        labels = pd.concat([part.labels for part in parts]).iloc[order].reset_index(drop=True)
        n_rows = np.concatenate([part.n_rows for part in parts])[order]
        last_rows = pd.concat([part.last_rows.to_frame(index=False) for part in parts])
        return cls(labels, hashes[order], n_rows, pd.MultiIndex.from_frame(last_rows))

    def sample(self, n_rows: int, representative_hashes: ndarray) -> ndarray:
        """Return the hashes of a simple random sample of whole series, of about ``n_rows`` rows.

        A random sample may lack some dates or categories. So ``representative_hashes`` names, for
        each date and covariate value, the first series in hash order that has it. Those series are
        added, up to about as many rows again.
        """
        is_sampled = _rows_before(self.n_rows) < n_rows
        is_candidate = np.isin(self.hashes, representative_hashes) & ~is_sampled
        # The later a value first appears in a random order, the rarer it is likely to be.
        rarest_first = np.flatnonzero(is_candidate)[::-1]
        is_added = _rows_before(self.n_rows[rarest_first]) < n_rows
        is_sampled[rarest_first[is_added]] = True
        return np.asarray(self.hashes[is_sampled])

    def partition_size(self, n_partitions: int, sample_size: int) -> int:
        """Choose the rows of history in a partition, to match the table's own partitions."""
        n_rows = int(self.n_rows.sum())
        even_size = math.ceil(n_rows / n_partitions)
        min_size = int(_MIN_SHARE_OF_SAMPLE * min(sample_size, n_rows)) + 1
        return max(min(even_size, _MAX_PARTITION_ROWS), min_size)

    def group_sizes(self, names: list[Hashable]) -> ndarray:
        """Count the rows of history in each group of series that share these labels."""
        return np.bincount(self._groups(names), self.n_rows).astype(np.int64)

    def fits_in_partition(self, names: list[Hashable], size: int) -> bool:
        """Return whether no group that shares these labels has over a few times ``size`` rows."""
        return bool(self.group_sizes(names).max() <= _MAX_GROUP_RATIO * size)

    def partitions(self, names: list[Hashable], size: int) -> ndarray:
        """Assign each series (S,) to a partition of about ``size`` rows.

        Series that agree on the columns ``names`` stay together.
        """
        first_rows = _rows_before(self.group_sizes(names))
        # A large group skips some numbers, and factorize closes those gaps.
        partition_of_group = pd.factorize(first_rows // size)[0]
        return np.asarray(partition_of_group[self._groups(names)])

    def _groups(self, names: list[Hashable]) -> ndarray:
        """Number each series' group (S,). With no names, all series form one group."""
        if not names:
            return np.zeros(len(self.labels), np.int64)
        groups = self.labels.groupby(names, sort=False, dropna=False, observed=True).ngroup()
        return np.asarray(groups)


def _rows_before(sizes: ndarray) -> ndarray:
    """Return, for each of these sizes, the sum of those before it."""
    return sizes.cumsum() - sizes


def series_labels(rows: pd.DataFrame, keys: list[Hashable], by: list[Hashable]) -> pd.DataFrame:
    """Return a row for each series, with its keys and its value in the other columns of ``by``."""
    columns = [name for name in by if name not in keys]
    by_series = rows[[*keys, *columns]].groupby(keys)
    for name in columns:
        if (by_series[name].nunique() > 1).any():
            raise ValueError(
                f"by names {name!r}, which changes within a series. Use keys, or columns that are "
                "fixed for each series."
            )
    return by_series.first().reset_index()


def keys_that_share_covariates(sample: pd.DataFrame, options: TableOptions) -> list[Hashable]:
    """List the keys whose series agree on a changing covariate, as one item's stores on its price.

    ``split_table`` fills the gaps of such a covariate from those other series. One that all series
    share needs no key, since the calendar rows bring it to every partition.
    """
    covariates = list(sample.columns.drop(options.columns))

    def are_fixed_within(names: list[Hashable]) -> pd.Series:
        """Return whether each covariate has one value in every group of rows by these columns."""
        return sample.groupby(names, observed=True)[covariates].nunique().max() <= 1

    # A covariate counts if it changes over time, and also differs between series on one date.
    is_candidate = ~are_fixed_within(options.keys) & ~are_fixed_within(options.times)
    if not is_candidate.any():
        return []
    return [
        key
        for key in options.keys
        if (is_candidate & are_fixed_within([key, *options.times])).any()
    ]
