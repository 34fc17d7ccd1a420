"""Convert state to and from built-in types and numpy arrays, which any later release can load.

Pickles of pandas objects do not carry between its major versions, and pickles of our own classes
would fix their names for good. Each such object therefore becomes a dict of its parts, with a tag
that says what to rebuild:

    Scale(center, spread)  <->  {"__kind__": "scale", "center": ..., "spread": ...}

A "record" is a dataclass or a named tuple that is saved in this way.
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

FORMAT_VERSION = 6
_TAG = "__kind__"
# These records describe the labels and the time grid. The tokenizer saves them too.
FRAME_RECORDS: dict[str, type] = {
    "day of month": DayOfMonth,
    "grid": Grid,
    "panel": Panel,
    "schema": Schema,
    "slots": Slots,
}


def check_format(saved: Mapping[str, Any]) -> None:
    """Raise an error if the state was saved in a newer format than this release can read."""
    if saved["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This estimator was saved in format version {saved['format_version']} by a newer "
            f"skdelta; this one reads formats up to {FORMAT_VERSION}. Upgrade skdelta to load it."
        )


def to_plain(value: Any, records: Mapping[str, type] | None = None) -> Any:
    """Replace each record, pandas index and date offset within ``value`` by a tagged dict.

    ``records`` maps each tag to its class. Objects of any other type are left as they are.
    """
    tags = {record_class: tag for tag, record_class in (records or {}).items()}

    def convert(item: Any) -> Any:
        if type(item) in tags:
            return {_TAG: tags[type(item)], **convert(_fields_of(item))}
        if type(item) is dict:
            return {key: convert(part) for key, part in item.items()}
        if type(item) in (list, tuple):
            return type(item)(map(convert, item))
        if isinstance(item, pd.Index):
            return {_TAG: "index", **_plain_index(item)}
        if isinstance(item, pd.DateOffset):
            return {_TAG: "offset", **_plain_offset(item)}
        return item

    return convert(value)


def from_plain(value: Any, records: Mapping[str, type] | None = None) -> Any:
    """Rebuild the objects that ``to_plain`` replaced, from the innermost outwards."""
    if type(value) in (list, tuple):
        return type(value)(from_plain(item, records) for item in value)
    if type(value) is not dict:
        return value
    parts = {key: from_plain(item, records) for key, item in value.items() if key != _TAG}
    if _TAG not in value:
        return parts
    builders: dict[str, Any] = {"index": _build_index, "offset": _build_offset, **(records or {})}
    return builders[value[_TAG]](**parts)


def _fields_of(record: Any) -> dict[str, Any]:
    """Return the fields of a dataclass or a named tuple by name, without copying them."""
    if is_dataclass(record):
        return {field.name: getattr(record, field.name) for field in fields(record)}
    return record._asdict()


def _plain_index(index: pd.Index) -> dict[str, Any]:
    """Return the arguments from which ``_build_index`` rebuilds this index."""
    if isinstance(index, pd.MultiIndex):
        levels = [to_plain(index.get_level_values(i)) for i in range(index.nlevels)]
        return {"kind": "multi", "values": levels}
    saved = {"name": index.name, "freq": to_plain(getattr(index, "freq", None))}
    if isinstance(index, pd.PeriodIndex):
        return saved | {"kind": "periods", "values": index.asi8.copy()}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        # zoneinfo and pytz keep the name in different attributes. A fixed offset has no name.
        zone = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None) or index.tz
        utc_times = index.tz_convert(None).to_numpy()
        return saved | {"kind": "zoned", "values": utc_times, "zone": zone}
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return saved | {"kind": "array", "values": index.to_numpy()}
    return saved | {"kind": "labels", "values": index.tolist()}


def _build_index(
    kind: str, values: Any, name: Any = None, freq: Any = None, zone: Any = None
) -> pd.Index:
    """Build a pandas index from the parts that ``_plain_index`` returned."""
    if kind == "multi":
        return pd.MultiIndex.from_arrays(values)
    if kind == "periods":
        return pd.PeriodIndex.from_ordinals(values, freq=freq, name=name)
    index = pd.Index(values, name=name, tupleize_cols=False)
    if kind == "zoned":
        index = index.tz_localize("UTC").tz_convert(zone)
    return index if freq is None else type(index)(index, freq=freq)


def _plain_offset(offset: pd.DateOffset) -> dict[str, Any]:
    """Return the arguments from which ``_build_offset`` rebuilds this date offset."""
    # A business-day calendar cannot be pickled, and is rebuilt from the other keywords.
    keywords = {name: value for name, value in offset.kwds.items() if name != "calendar"}
    return {"name": type(offset).__name__, "n": offset.n, "keywords": keywords}


def _build_offset(name: str, n: int, keywords: dict[str, Any]) -> pd.DateOffset:
    return to_offset(getattr(pd.offsets, name)(n, **keywords))
