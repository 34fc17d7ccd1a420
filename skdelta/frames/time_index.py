"""Make any index a sorted one of series and time, or say how to."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import infer_dtype, is_float_dtype, is_integer_dtype, is_numeric_dtype

from skdelta.frames import misreads, text_dates
from skdelta.frames.integer_dates import find_spelling

Data = TypeVar("Data", pd.Series, pd.DataFrame)
_TIME_INDEXES = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex
_ROWS_TO_CHECK = 100_000  # for swapped dates, which show in any series
_TIME_WORDS = "time", "step", "age", "hour", "period", "horizon", "lag", "day", "week", "month", "t"


def series_codes(index: pd.Index) -> ndarray:
    """Number each row's series, in order of first appearance."""
    # By runs of rows, which are far fewer.
    begins = np.zeros(len(index), dtype=bool)
    begins[:1], keys = True, index.codes[:-1] if index.nlevels > 1 else []
    for level in keys:
        begins[1:] |= level[1:] != level[:-1]
    firsts = np.flatnonzero(begins)
    codes = np.zeros(len(firsts), dtype=np.int64)
    for level in keys:
        codes = pd.factorize(codes * (int(level.max()) + 2) + level[firsts])[0]
    return codes.repeat(np.diff(firsts, append=len(index)))


def tidy_index(data: Data, name: str, date_format: str | None = None) -> Data:
    """Parse the stamps, and sort by series and time. ``date_format`` is the one to try first."""
    index: pd.Index = data.index
    if not len(index):
        raise ValueError(f"{name} is empty; it needs at least 1 row.")
    if isinstance(index, pd.MultiIndex) and index.nlevels == 1:
        index = index.get_level_values(0)
    if (unlabelled := is_unlabelled(index)).any():
        raise ValueError(
            f"The index of {name} has missing labels, first in row {unlabelled.argmax()}, which "
            f"holds {np.ravel(data.iloc[unlabelled.argmax()]).tolist()}. If such rows are totals "
            f"or notes, drop them: {name} = "
            f"{name}[{name}.index.to_frame().notna().all(axis=1).to_numpy()]"
        )
    if isinstance(index, pd.MultiIndex) and not isinstance(index.levels[-1], _TIME_INDEXES):
        index = misreads.with_one_time_level(index, name)
    was_text = _is_text(index.levels[-1] if index.nlevels > 1 else index)
    if isinstance(index, pd.MultiIndex):
        if not isinstance(index.levels[-1], _TIME_INDEXES):
            index = index.remove_unused_levels() if index.levels[-1].dtype != np.int64 else index
            _check_time_is_last(index, name)
        stamps = _parse_stamps(index.levels[-1], name, index.nlevels, date_format)[0]
        if stamps is not index.levels[-1]:
            codes, stamps = pd.factorize(stamps)  # two spellings may be of one date
            levels, codes = (
                [*index.levels[:-1], stamps],
                [*index.codes[:-1], codes[index.codes[-1]]],
            )
            index = pd.MultiIndex(levels, codes, names=index.names)
        ranks = np.argsort(stamps.argsort()).astype(index.codes[-1].dtype)[index.codes[-1]]
    else:
        index = _parse_stamps(index, name, 1, date_format)[0]
        if index.is_monotonic_increasing and index.is_unique:
            _check_not_swapped(index, name, was_text)
            return data if index is data.index else data.set_axis(index)
        ranks = pd.factorize(index, sort=True)[0]
    if index is not data.index:
        data = data.set_axis(index)

    places = series_codes(index)
    places *= int(ranks.max()) + 1
    places += ranks
    is_sorted = (places[1:] > places[:-1]).all()
    _check_not_swapped(
        index.levels[-1] if is_sorted and index.nlevels > 1 else index,
        name,
        was_text,
        index.nlevels,
    )
    if is_sorted:
        return data
    if index.has_duplicates:
        keys = list(range(index.nlevels)) if index.nlevels > 1 else 0
        how = "mean" if all(map(is_numeric_dtype, pd.DataFrame(data).dtypes)) else "last"
        raise ValueError(
            f"{name} has repeated (duplicate) time stamps, first {index[index.duplicated()][0]}. "
            f"Combine them: {name} = {name}.groupby(level={keys}).{how}()"
        )
    return data.iloc[np.argsort(places)]


def is_unlabelled(index: pd.Index) -> ndarray:
    if isinstance(index, pd.MultiIndex):
        return np.logical_or.reduce([codes < 0 for codes in index.codes])
    return np.asarray(index.isna())


def date_format_of(index: pd.Index) -> str | None:
    """How the stamps of an index that ``tidy_index`` accepts are typed, if they are text."""
    if isinstance(index, pd.MultiIndex):
        if not _is_text(index.levels[-1]) or misreads.with_one_time_level(index, "y") is not index:
            return None
        index = index.remove_unused_levels().levels[-1]
    return _parse_stamps(index, "y", 1, None)[1] if _is_text(index) else None


def holds_dates(labels: pd.Index) -> bool:
    """Whether these distinct labels are dates, in any of the ways that those are written."""
    labels = _plain(labels)
    if labels.dtype == np.int64:
        return len(labels) > 2 and find_spelling(labels.to_numpy(), needs_jump=True) is not None
    if not _is_text(labels):
        return isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
    some = labels[:50].astype(str)
    if not some.str.contains(r"\d\d").mean() > 0.5 or some.str.isdigit().all():
        return False
    return any(dates.notna().mean() > 0.5 for dates in text_dates.readings(some).values())


def resampling(name: str, n_levels: int, step: str, date_format: str | None) -> str:
    """Code that puts the data on a grid of that step."""
    if date_format is None and n_levels == 1:
        return f"{name} = {name}.resample({step!r}).mean()"
    data = name if date_format is None else _with_dates(name, n_levels, date_format)
    keys = [
        *(f"pd.Grouper(level={i})" for i in range(n_levels - 1)),
        f"pd.Grouper(level={n_levels - 1}, freq={step!r})",
    ]
    return f"{name} = {data}.groupby([{', '.join(keys)}]).mean()"


def _with_dates(name: str, n_levels: int, form: str) -> str:
    return _with_stamps(name, n_levels, lambda labels: text_dates.parsing(labels, form))


def _with_stamps(name: str, n_levels: int, convert: Callable[[str], str]) -> str:
    """Code that converts the time labels."""
    if n_levels == 1:
        return f"{name}.set_axis({convert(f'{name}.index')})"
    dates = convert(f"{name}.index.get_level_values(-1)")
    keys = f"*map({name}.index.get_level_values, range({n_levels - 1}))"
    return f"{name}.set_axis(pd.MultiIndex.from_arrays([{keys}, {dates}]))"


def _check_not_swapped(index: pd.Index, name: str, was_text: bool, n_levels: int = 1) -> None:
    """Text was read here, with care. Dates may have been read in any way."""
    if was_text:
        return
    index = index[:_ROWS_TO_CHECK] if len(index) > _ROWS_TO_CHECK else index
    swap = (
        "pd.DatetimeIndex([x.replace(day=x.month, month=x.day) if x.day < 13 else x for x in {}])"
    )
    remedy = f"{name} = {_with_stamps(name, n_levels, swap.format)}"
    misreads.check_not_swapped(index.get_level_values(-1), series_codes(index), name, remedy)


def _check_time_is_last(index: pd.MultiIndex, name: str) -> None:
    last = index.levels[-1]
    dated = [
        i
        for i in range(index.nlevels - 1)
        if len(index.levels[i]) > 1 and holds_dates(index.levels[i])
    ]
    if not dated or holds_dates(last) or (is_integer_dtype(last) and _names_time(last.name)):
        return
    raise ValueError(
        f"In a panel, time is the last level of the index, but {name} has dates in level "
        f"{dated[0]} and {last[:3].tolist()} in the last. If that last level does count steps in "
        f"time, name it 'step'. Otherwise swap them: {name} = {name}.swaplevel({dated[0]}, -1)"
    )


def _names_time(name: Hashable) -> bool:
    words = str(name).lower().replace("_", " ").split()
    return any(word.removesuffix("s") in _TIME_WORDS for word in words)


def _parse_stamps(
    labels: pd.Index, name: str, n_levels: int, known: str | None
) -> tuple[pd.Index, str | None]:
    stamps = _plain(labels)
    if isinstance(stamps, _TIME_INDEXES) or stamps.dtype == np.int64:
        return stamps, None
    found = text_dates.readings(stamps, known) if _is_text(stamps) else {}
    if (
        _is_text(stamps)
        and (is_number := stamps.astype(str).str.fullmatch(r"\s*\d{1,10}\s*")).mean() > 0.5
    ):
        if is_number.all() and (not found or next(iter(found.values())).hasnans):
            return stamps.astype(np.int64), None
        unread = ~is_number
    else:
        unread = next(iter(found.values())).isna() if found else np.ones(len(stamps), dtype=bool)
    if unread.mean() > 0.5:
        raise TypeError(
            f"The time index of {name} has type {stamps.dtype}, with {stamps[0]!r} first. It must "
            f"hold dates, periods or integers: use pd.to_datetime({name}.index, format=...). In a "
            "panel, time is the last level of the index."
        )
    if unread.any():
        odd, level = labels[unread].unique().tolist(), ", level=-1" * (n_levels > 1)
        raise ValueError(
            f"The time index of {name} has {odd[0]!r} among dates such as {labels[~unread][0]!r}. "
            "If a title stands above the file's header, pass skiprows= to read_csv. Correct a "
            f"date that is mistyped; drop a row of units or totals: {name} = "
            f"{name}.drop(index={odd[:10]}{level})"
        )
    forms = list(found) if len(found) == 1 else text_dates.with_a_calendar(found) or list(found)
    if len(forms) > 1:
        at = (found[forms[0]] != found[forms[1]]).argmax()
        choices = (
            f"For {found[x][at]:%d %B %Y}: {name} = {_with_dates(name, n_levels, x)}" for x in forms
        )
        raise ValueError(
            "\n".join(
                [f"The dates of {name} can be read in two ways, as {labels[at]!r} can.", *choices]
            )
        )
    return found[forms[0]].rename(labels.name), forms[0]


def _plain(labels: pd.Index) -> pd.Index:
    """Dates and whole numbers of any type, Arrow's included, in numpy's types."""
    if isinstance(labels, _TIME_INDEXES) or labels.dtype == np.int64:
        return labels
    if isinstance(labels, pd.CategoricalIndex):
        return _plain(labels.astype(labels.categories.dtype))
    if is_integer_dtype(labels) or (
        is_float_dtype(labels) and (labels.to_numpy(float) % 1 == 0).all()
    ):
        return labels.astype(np.int64)
    if isinstance(labels.dtype, pd.ArrowDtype) and labels.dtype.kind in "mM":
        if zone := getattr(labels.dtype.pyarrow_dtype, "tz", None):
            unit = labels.dtype.pyarrow_dtype.unit
            return pd.DatetimeIndex(labels.astype(pd.DatetimeTZDtype(unit, zone)))
        return pd.Index(labels.to_numpy(labels.dtype.numpy_dtype), name=labels.name)
    kind = infer_dtype(labels)
    if kind in ("date", "datetime"):
        is_mixed = len({getattr(x, "tzinfo", None) for x in labels}) > 1
        return pd.DatetimeIndex(pd.to_datetime(labels, utc=is_mixed))
    return (
        pd.Index(labels.tolist(), name=labels.name)
        if kind in ("timedelta", "period", "integer")
        else labels
    )


def _is_text(labels: pd.Index) -> bool:
    return _plain(labels).dtype.kind in "OU" and not isinstance(
        _plain(labels), pd.PeriodIndex | pd.IntervalIndex
    )
