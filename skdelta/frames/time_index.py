"""Make any index a sorted one of series and time, or say how to."""

from collections.abc import Hashable
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import infer_dtype, is_float_dtype, is_integer_dtype

from skdelta.frames import integer_dates, misreads, text_dates
from skdelta.frames.remedies import Change, Source, TableSource, with_time_labels, without_times
from skdelta.frames.repeats import repeated_rows_error

Data = TypeVar("Data", pd.Series, pd.DataFrame)
_TIME_INDEXES = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex
_ROWS_TO_CHECK = 100_000  # for swapped dates, which show in any series
_TIME_WORDS = "time", "step", "age", "hour", "period", "horizon", "lag", "day", "week", "month", "t"


def series_codes(index: pd.Index) -> ndarray:
    """Number each row's series, in order of first appearance."""
    firsts, codes = series_runs(index)
    return codes.repeat(np.diff(firsts, append=len(index)))


def series_runs(index: pd.Index) -> tuple[ndarray, ndarray]:
    """Find the first row of each run of one series' rows, and number the runs' series."""
    begins = np.zeros(len(index), dtype=bool)
    begins[:1], keys = True, index.codes[:-1] if index.nlevels > 1 else []
    for level in keys:
        begins[1:] |= level[1:] != level[:-1]
    firsts = np.flatnonzero(begins)
    codes = np.zeros(len(firsts), dtype=np.int64)
    for level in keys:
        codes = pd.factorize(codes * (int(level[firsts].max()) + 2) + level[firsts])[0]
    return firsts, codes


def tidy_index(data: Data, source: Source | str, date_format: str | None = None) -> Data:
    """Parse the stamps, and sort by series and time.

    ``source`` is what messages speak of, or just its name. ``date_format`` is tried first.
    """
    source = Source(source) if isinstance(source, str) else source
    index: pd.Index = data.index
    if not len(index):
        raise ValueError(f"{source.name} is empty; it needs at least 1 row.")
    if isinstance(index, pd.MultiIndex) and index.nlevels == 1:
        index = index.get_level_values(0)
    if (unlabelled := is_unlabelled(index)).any():
        remedy = source.remedy("{0}[{0}.index.to_frame().notna().all(axis=1).to_numpy()]".format)
        raise ValueError(
            f"The index of {source.name} has missing labels, first in row {unlabelled.argmax()}, "
            f"which holds {np.ravel(data.iloc[unlabelled.argmax()]).tolist()}. If such rows are "
            f"totals or notes, drop them: {remedy}"
        )
    if isinstance(index, pd.MultiIndex) and not isinstance(index.levels[-1], _TIME_INDEXES):
        index = misreads.with_one_time_level(index, source)
    was_text = _is_text(index.levels[-1] if index.nlevels > 1 else index)
    if isinstance(index, pd.MultiIndex):
        if not isinstance(index.levels[-1], _TIME_INDEXES):
            index = index.remove_unused_levels() if index.levels[-1].dtype != np.int64 else index
            _check_time_is_last(index, source)
        stamps = _parse_stamps(index.levels[-1], source, index.nlevels, date_format)[0]
        if stamps is not index.levels[-1]:
            codes, stamps = pd.factorize(stamps)  # two spellings may be of one date
            levels, codes = (
                [*index.levels[:-1], stamps],
                [*index.codes[:-1], codes[index.codes[-1]]],
            )
            index = pd.MultiIndex(levels, codes, names=index.names)
        ranks = np.argsort(stamps.argsort()).astype(index.codes[-1].dtype)[index.codes[-1]]
    else:
        index = _parse_stamps(index, source, 1, date_format)[0]
        if index.is_monotonic_increasing and index.is_unique:
            _check_not_swapped(index, source, was_text)
            return data if index is data.index else data.set_axis(index)
        ranks = pd.factorize(index, sort=True)[0]
    if index is not data.index:
        data = data.set_axis(index)

    firsts, series = series_runs(index)
    rises = ranks[1:] > ranks[:-1]
    rises[firsts[1:] - 1] = series[1:] > series[:-1]
    is_sorted = rises.all()
    _check_not_swapped(
        index.levels[-1] if is_sorted and index.nlevels > 1 else index,
        source,
        was_text,
        index.nlevels,
    )
    if is_sorted:
        return data
    if index.has_duplicates:
        raise repeated_rows_error(data, source)
    return data.iloc[np.argsort(series_codes(index) * (int(ranks.max()) + 1) + ranks)]


def is_unlabelled(index: pd.Index) -> ndarray:
    if isinstance(index, pd.MultiIndex):
        return np.logical_or.reduce([codes < 0 for codes in index.codes])
    return np.asarray(index.isna())


def date_format_of(index: pd.Index) -> str | None:
    """How the stamps of an index that ``tidy_index`` accepts are written, if it converts them."""
    source = Source("y")
    if isinstance(index, pd.MultiIndex):
        if index.levels[-1].dtype.kind not in "fOU":
            return None
        if misreads.with_one_time_level(index, source) is not index:
            return None
        index = index.remove_unused_levels().levels[-1]
    return _parse_stamps(index, source, 1, None)[1] if index.dtype.kind in "fOU" else None


def holds_dates(labels: pd.Index) -> bool:
    """Whether these distinct labels are dates, in any of the ways that those are written."""
    labels = _plain(labels)
    if labels.dtype == np.int64:
        numbers = labels.to_numpy()
        return len(labels) > 2 and (
            integer_dates.find_spelling(numbers, needs_jump=True) is not None
            or (integer_dates.names_dates(labels.name) and integer_dates.may_be_serial(numbers))
        )
    if not _is_text(labels):
        return isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
    sample = labels[:50].astype(str)
    if not sample.str.contains(r"\d\d").mean() > 0.5 or sample.str.isdigit().all():
        return False
    return any(dates.notna().mean() > 0.5 for dates in text_dates.readings(sample).values())


def by_step(n_levels: int, step: str, date_format: str | None) -> Change:
    """The code that groups a frame's rows by the slots of an even grid."""
    groupers = [f"pd.Grouper(level={level})" for level in range(n_levels - 1)]
    groupers.append(f"pd.Grouper(level={n_levels - 1}, freq={step!r})")

    def grouped(name: str) -> str:
        dated = name if date_format is None else _with_dates(n_levels, date_format)(name)
        if n_levels == 1:
            return f"{dated}.resample({step!r})"
        return f"{dated}.groupby([{', '.join(groupers)}])"

    return grouped


def _with_dates(n_levels: int, date_format: str) -> Change:
    if date_format == integer_dates.SERIAL:
        code = "pd.to_datetime(pd.to_numeric({}), unit='D', origin='1899-12-30').round('s')"
        return with_time_labels(n_levels, code.format)
    return with_time_labels(n_levels, lambda labels: text_dates.parsing_code(labels, date_format))


def _check_not_swapped(index: pd.Index, source: Source, was_text: bool, n_levels: int = 1) -> None:
    """Text was read here, with care. Dates may have been read in any way."""
    if was_text:
        return
    index = index[:_ROWS_TO_CHECK] if len(index) > _ROWS_TO_CHECK else index
    swap = (
        "pd.DatetimeIndex([x.replace(day=x.month, month=x.day) if x.day < 13 else x "
        "for x in {0}], name={0}.name)"
    )
    remedy = source.remedy(with_time_labels(n_levels, swap.format))
    misreads.check_not_swapped(index.get_level_values(-1), series_codes(index), source.name, remedy)


def _check_time_is_last(index: pd.MultiIndex, source: Source) -> None:
    last = index.levels[-1]
    dated = [
        i
        for i in range(index.nlevels - 1)
        if len(index.levels[i]) > 1 and holds_dates(index.levels[i])
    ]
    if not dated or holds_dates(last) or (is_integer_dtype(last) and _names_time(last.name)):
        return
    remedy = source.remedy(lambda name: f"{name}.swaplevel({dated[0]}, -1)")
    raise ValueError(
        f"In a panel, time is the last level of the index, but {source.name} has dates in level "
        f"{dated[0]} and {last[:3].tolist()} in the last. If that last level does count steps in "
        f"time, name it 'step'. Otherwise swap them: {remedy}"
    )


def _names_time(name: Hashable) -> bool:
    words = str(name).lower().replace("_", " ").split()
    return any(word.removesuffix("s") in _TIME_WORDS for word in words)


def _parse_stamps(
    labels: pd.Index, source: Source, n_levels: int, date_format: str | None
) -> tuple[pd.Index, str | None]:
    """Return the labels as dates, periods, durations or integers, and how they were written."""
    stamps = _plain(labels)
    if isinstance(stamps, _TIME_INDEXES):
        return stamps, None
    if (serial_times := _serial_times(stamps, date_format)) is not None:
        return serial_times.rename(labels.name), integer_dates.SERIAL
    if stamps.dtype == np.int64:
        return stamps, None
    readings = text_dates.readings(stamps, date_format) if _is_text(stamps) else {}
    is_unread = next(iter(readings.values())).isna() if readings else np.ones(len(stamps), bool)
    if is_unread.any() and _is_text(stamps):
        text = stamps.astype(str).str.strip()
        if text.str.fullmatch(r"\d{1,10}").all():
            return stamps.astype(np.int64), None
        # Numbers are text only because of a row such as "Total", which is then the one to show.
        if 0.5 < (is_number := text.str.fullmatch(r"\d{1,10}|\d{5}\.\d+")).mean() < 1:
            is_unread = ~is_number
    if is_unread.any():
        raise _unread_error(labels, is_unread, source, n_levels)
    if len(readings) > 1:
        readings = {
            name: dates for name, dates in readings.items() if text_dates.fills_a_calendar(dates)
        } or readings
    if len(readings) > 1:
        raise _ambiguity_error(labels, readings, source, n_levels)
    ((date_format, dates),) = readings.items()
    return dates.rename(labels.name), date_format


def _serial_times(labels: pd.Index, date_format: str | None) -> pd.DatetimeIndex | None:
    """Read a spreadsheet's serial days, if they have fractions for the time of day.

    sktime takes no index of floats, so these become dates. Whole days stay numbers, unless they
    are a few rows at midnight that follow a fit on fractions.
    """
    if labels.dtype.kind not in "fOU" and date_format != integer_dates.SERIAL:
        return None
    try:
        numbers = np.asarray(labels.astype(float))
    except (TypeError, ValueError):
        return None
    if not integer_dates.may_be_serial(numbers):
        return None
    if date_format == integer_dates.SERIAL or integer_dates.has_times_of_day(numbers, labels.name):
        return integer_dates.decode_serial_times(numbers)
    return None


def _unread_error(
    labels: pd.Index, is_unread: ndarray, source: Source, n_levels: int
) -> TypeError | ValueError:
    name = source.name
    if is_unread.mean() > 0.5:
        conversion = f"use pd.to_datetime({name}.index, format=...)"
        if isinstance(source, TableSource):
            conversion = "pass date_format= to split_table, or use pd.to_datetime"
        return TypeError(
            f"The time index of {name} has type {labels.dtype}, with {labels[:1].tolist()[0]!r} "
            f"first. It must hold dates, periods or integers: {conversion}. In a panel, time is "
            "the last level of the index."
        )
    unread = labels[is_unread].unique().tolist()
    return ValueError(
        f"The time index of {name} has {unread[0]!r} among dates such as "
        f"{labels[~is_unread][:1].tolist()[0]!r}. If a title stands above the file's header, pass "
        "skiprows= to read_csv. Correct a date that is mistyped; drop a row of units or totals: "
        f"{source.remedy(without_times(n_levels, unread[:10]))}"
    )


def _ambiguity_error(
    labels: pd.Index, readings: dict[str, pd.DatetimeIndex], source: Source, n_levels: int
) -> ValueError:
    first, second, *_ = readings.values()
    row = (first != second).argmax()
    choices = (
        f"For {dates[row]:%d %B %Y}, use split_table(..., date_format={date_format!r}), or "
        f"convert the labels: {source.remedy(_with_dates(n_levels, date_format))}"
        for date_format, dates in readings.items()
    )
    cause = f"The dates of {source.name} can be read in two ways, as {labels[row]!r} can."
    return ValueError("\n".join([cause, *choices]))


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
