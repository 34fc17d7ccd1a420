"""Explain rows that share a time stamp. The right way to combine them depends on the cause."""

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.recurring import ZONES
from skdelta.frames.remedies import Source, TableSource

_ROWS_SHOWN = 4
_HOUR = pd.Timedelta(hours=1)
_MOST_OTHER_REPEATS = 0.02  # of the rows; with more, each row is likely a sale to be added up


def repeated_rows_error(data: pd.Series | pd.DataFrame, source: Source) -> ValueError:
    """The error for a frame whose index, with its stamps parsed, has duplicates."""
    index = data.index
    if isinstance(source, TableSource):
        averaging = source.combining("mean")
    else:
        levels = list(range(index.nlevels)) if index.nlevels > 1 else 0
        averaging = source.averaging(data, lambda name: f"{name}.groupby(level={levels})")
    if (stamp := _repeat_at_clock_change(index)) is not None:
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
    shown = repeats[repeats.index.isin(repeats.index[:1])].head(_ROWS_SHOWN).reset_index()
    return ValueError(
        f"{len(repeats):,} rows of the table repeat a value of {source.index_columns}, such as\n"
        f"{shown.to_string(index=False)}\n"
        "If they are of different series, name the column that tells them apart in series=. "
        f"If they are to be added up: {source.combining('sum')}"
    )


def _repeat_at_clock_change(index: pd.Index) -> pd.Timestamp | None:
    """A stamp that local clocks showed twice, unless the index has many other repeats too."""
    stamps, is_repeat = index.get_level_values(-1), index.duplicated()
    if not isinstance(stamps, pd.DatetimeIndex) or stamps.tz is not None or stamps.is_normalized:
        return None
    repeats = stamps[is_repeat]
    distinct = repeats.unique()
    for zone in ZONES:
        # Meters often stamp an hour with its end, which puts the repeat an hour later.
        is_ambiguous = _is_ambiguous(distinct, zone) | _is_ambiguous(distinct - _HOUR, zone)
        n_others = (~repeats.isin(distinct[is_ambiguous])).sum()
        if is_ambiguous.any() and n_others <= _MOST_OTHER_REPEATS * len(index):
            return distinct[is_ambiguous].min()
    return None


def _is_ambiguous(stamps: pd.DatetimeIndex, zone: str) -> ndarray:
    return np.asarray(stamps.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna())
