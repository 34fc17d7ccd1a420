"""This module records how ``split_table`` made a frame from a sales export.

An export lists only the rows with a sale, and ``split_table(absent="zero")`` fills in the rest with
zeros. ``update`` must tell those zeros from the ones that the table itself had, and the values do
not show that. So ``split_table`` attaches a ``TableNote`` to the frames that it returns.
"""

from base64 import b64decode, b64encode
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

_ATTRS_KEY = "skdelta"


class TableNote(NamedTuple):
    """A record of how a frame was made from a table.

    It is kept in ``DataFrame.attrs`` as plain text and lists, so it survives slicing and Parquet.
    """

    absent: str | None = None  # The argument of ``split_table``.
    row_hashes: str | None = None  # The hashed labels of the table's rows, or None if it had all.
    filled_columns: Sequence[str] = ()  # The covariates that were filled in on the other rows.
    has_stock_outs: bool = False  # Whether a missing target may stand for a stock-out.

    @classmethod
    def of(cls, frame: Any) -> "TableNote":
        """Return the note that is attached to a frame, or an empty one."""
        attrs = getattr(frame, "attrs", {})
        return cls(**attrs.get(_ATTRS_KEY, {}))

    def attach(self, frame: pd.DataFrame | None) -> None:
        """Attach this note to a frame, in place of any earlier one. An empty note is left off."""
        if frame is None:
            return
        attrs = {name: value for name, value in frame.attrs.items() if name != _ATTRS_KEY}
        if self != TableNote():
            attrs[_ATTRS_KEY] = self._asdict()
        frame.attrs = attrs

    def listing(self, index: pd.Index) -> "TableNote":
        """Return a copy which records that the table had these rows, and no others."""
        return self._replace(row_hashes=b64encode(hash_labels(index).tobytes()).decode())

    def is_listed(self, index: pd.Index) -> ndarray:
        """Return a mask of the rows of this index that the table itself had."""
        if self.row_hashes is None:
            return np.ones(len(index), bool)
        listed_hashes = np.frombuffer(b64decode(self.row_hashes), "<u8")
        return np.asarray(pd.Index(hash_labels(index)).isin(listed_hashes))


def is_filled_zero(y: pd.DataFrame) -> ndarray:
    """Return a mask of the rows of ``y`` that its table lacked, and that still hold zeros."""
    is_filled = ~TableNote.of(y).is_listed(y.index)
    if not is_filled.any():
        return is_filled
    return is_filled & (y.to_numpy() == 0).all(axis=1)


def hash_labels(index: pd.Index) -> ndarray:
    """Hash each label to a uint64 that does not depend on the unit or the zone of its date."""
    if isinstance(index, pd.MultiIndex):
        stamps = _in_standard_form(index.levels[-1])
        index = index.set_levels(stamps, level=-1, verify_integrity=False)
    return np.asarray(pd.util.hash_pandas_object(_in_standard_form(index), index=False), "<u8")


def _in_standard_form(stamps: pd.Index) -> pd.Index:
    """Write dates in one way, since files change their resolution and users add a time zone."""
    if isinstance(stamps, pd.PeriodIndex):
        stamps = stamps.to_timestamp()
    elif isinstance(stamps, pd.DatetimeIndex):
        stamps = stamps.tz_localize(None)
    return stamps.as_unit("us") if getattr(stamps, "unit", None) in ("s", "ms", "ns") else stamps
