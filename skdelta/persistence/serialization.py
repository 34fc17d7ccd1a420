"""Convert state to and from built-in types and numpy arrays, which any later release can load.

Pickles of pandas objects do not carry between its major versions, and pickles of our own classes
would fix their names for good.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from skdelta.frames.grid import Grid
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.frames.slots import DayOfMonth, Slots

FORMAT_VERSION = 5
_TAG = "__kind__"
FRAME_RECORDS: dict[str, type] = {
    "day of month": DayOfMonth,
    "grid": Grid,
    "panel": Panel,
    "schema": Schema,
    "slots": Slots,
}


def check_format(saved: Mapping[str, Any]) -> None:
    if saved["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This estimator was saved in format version {saved['format_version']} by a newer "
            f"skdelta; this one reads formats up to {FORMAT_VERSION}. Upgrade skdelta to load it."
        )


def to_plain(value: Any, records: Mapping[str, type] | None = None) -> Any:
    """``records`` gives the lasting name of each class of record that may occur."""
    names = {kind: name for name, kind in (records or {}).items()}

    def convert(x: Any) -> Any:
        if type(x) in names and is_dataclass(x):
            return {
                _TAG: names[type(x)],
                **{f.name: convert(getattr(x, f.name)) for f in fields(x)},
            }
        if type(x) in names:  # a named tuple
            return {_TAG: names[type(x)], **convert(x._asdict())}
        if type(x) is dict:
            return {key: convert(item) for key, item in x.items()}
        if type(x) in (list, tuple):
            return type(x)(map(convert, x))
        if isinstance(x, pd.Index):
            return {_TAG: "index", **_plain_index(x)}
        return {_TAG: "offset", **_plain_offset(x)} if isinstance(x, pd.DateOffset) else x

    return convert(value)


def from_plain(value: Any, records: Mapping[str, type] | None = None) -> Any:
    if type(value) in (list, tuple):
        return type(value)(from_plain(item, records) for item in value)
    if type(value) is not dict:
        return value
    parts = {key: from_plain(item, records) for key, item in value.items() if key != _TAG}
    if _TAG not in value:
        return parts
    builders: dict[str, Any] = {"index": _index, "offset": _offset, **(records or {})}
    return builders[value[_TAG]](**parts)


def _plain_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        levels = [to_plain(index.get_level_values(i)) for i in range(index.nlevels)]
        return {"kind": "multi", "values": levels}
    saved = {"name": index.name, "freq": to_plain(getattr(index, "freq", None))}
    if isinstance(index, pd.PeriodIndex):
        return saved | {"kind": "periods", "values": index.asi8.copy()}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        zone = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None) or index.tz
        return saved | {"kind": "zoned", "values": index.tz_convert(None).to_numpy(), "zone": zone}
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return saved | {"kind": "array", "values": index.to_numpy()}
    return saved | {"kind": "labels", "values": index.tolist()}


def _index(
    kind: str, values: Any, name: Any = None, freq: Any = None, zone: Any = None
) -> pd.Index:
    if kind == "multi":
        return pd.MultiIndex.from_arrays(values)
    if kind == "periods":
        return pd.PeriodIndex.from_ordinals(values, freq=freq, name=name)
    index = pd.Index(values, name=name, tupleize_cols=False)
    if kind == "zoned":
        index = index.tz_localize("UTC").tz_convert(zone)
    return index if freq is None else type(index)(index, freq=freq)


def _plain_offset(offset: pd.DateOffset) -> dict[str, Any]:
    keywords = {name: x for name, x in offset.kwds.items() if name != "calendar"}
    return {"name": type(offset).__name__, "n": offset.n, "keywords": keywords}


def _offset(name: str, n: int, keywords: dict[str, Any]) -> pd.DateOffset:
    return to_offset(getattr(pd.offsets, name)(n, **keywords))
