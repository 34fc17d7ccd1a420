"""This module builds the error for rows that share a time stamp.

The right way to combine such rows depends on their cause. An hour that came twice when the clocks
went back must be averaged. Rows of a long table may be single sales that should be added up, or may
belong to series that the user did not tell apart.
"""

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.recurring import ZONES
from skdelta.frames.remedies import Source, TableSource

_ROWS_SHOWN = 4
_HOUR = pd.Timedelta(hours=1)
# If a larger share of the rows repeat at other times, each row is likely a sale to be added up.
_MAX_SHARE_OTHER_REPEATS = 0.02


def repeated_rows_error(data: pd.Series | pd.DataFrame, source: Source) -> ValueError:
    """Build the error for a frame whose index has duplicates once its stamps are parsed."""
    index = data.index
    if isinstance(source, TableSource):
        averaging = source.combining("mean")
    else:
        levels = list(range(index.nlevels)) if index.nlevels > 1 else 0
        averaging = source.averaging(data, lambda name: f"{name}.groupby(level={levels})")

    stamp = _repeat_at_clock_change(index)
    if stamp is not None:
        return ValueError(
            f"{source.name} has repeated (duplicate) time stamps at {stamp}, when clocks went "
            "back and that hour came twice. Adding the rows up would double it. To keep both "
            "hours, give the times their zone with tz_localize(zone, ambiguous='infer'). "
            f"Otherwise average them: {averaging}"
        )
    if not isinstance(source, TableSource):
        return ValueError(
            f"{source.name} has repeated (duplicate) time stamps, first "
            f"{index[index.duplicated()][0]}. Combine them: {averaging}"
        )
    repeats = data[index.duplicated(keep=False)]
    has_first_label = repeats.index.isin(repeats.index[:1])
    shown = repeats[has_first_label].head(_ROWS_SHOWN).reset_index()
    return ValueError(
        f"{len(repeats):,} rows of the table repeat a value of {source.index_columns}, such as\n"
        f"{shown.to_string(index=False)}\n"
        "If they are of different series, name the column that tells them apart in series=. "
        f"If they are to be added up: {source.combining('sum')}"
    )


def _repeat_at_clock_change(index: pd.Index) -> pd.Timestamp | None:
    """Return a repeated stamp that some zone's clocks showed twice, unless many others repeat."""
    stamps = index.get_level_values(-1)
    if not isinstance(stamps, pd.DatetimeIndex) or stamps.tz is not None or stamps.is_normalized:
        return None
    repeats = stamps[index.duplicated()]
    distinct = repeats.unique()
    for zone in ZONES:
        # Meters often stamp an hour with its end, which puts the repeat an hour later.
        is_ambiguous = _is_ambiguous(distinct, zone) | _is_ambiguous(distinct - _HOUR, zone)
        n_others = (~repeats.isin(distinct[is_ambiguous])).sum()
        if is_ambiguous.any() and n_others <= _MAX_SHARE_OTHER_REPEATS * len(index):
            return distinct[is_ambiguous].min()
    return None


def _is_ambiguous(stamps: pd.DatetimeIndex, zone: str) -> ndarray:
    """Return a mask of the naive stamps that occur twice in this time zone."""
    localized = stamps.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward")
    return np.asarray(localized.isna())
