"""This module converts time labels of any type to dates, periods, durations or integers.

Arrow, categorical and object types become numpy's. Text is parsed by ``text_dates``, and a
spreadsheet's fractional serial days by ``integer_dates``. Whole numbers stay as they are, even if
they spell dates, so that results can be labelled with them; the grid decodes those.
"""

import numpy as np
import pandas as pd
from numpy import ndarray
from pandas.api.types import infer_dtype, is_float_dtype, is_integer_dtype

from skdelta.frames import integer_dates, text_dates
from skdelta.frames.remedies import Source, TableSource, with_parsed_dates, without_times

TIME_INDEXES = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex
_LABELS_TO_TRY = 50  # This many labels are enough to tell dates from other text.


def parse_stamps(
    labels: pd.Index, source: Source, n_levels: int, date_format: str | None
) -> tuple[pd.Index, str | None]:
    """Return the labels as stamps, and the format that they were parsed with, if any.

    ``date_format`` is tried first. ``source`` and ``n_levels``, the number of levels of the index
    that the labels come from, serve the error for labels that are unreadable or ambiguous.
    """
    stamps = _with_numpy_dtype(labels)
    if isinstance(stamps, TIME_INDEXES):
        return stamps, None
    serial_times = _serial_times(stamps, date_format)
    if serial_times is not None:
        return serial_times.rename(labels.name), integer_dates.SERIAL
    if stamps.dtype == np.int64:
        return stamps, None
    if not are_text(stamps):
        raise _unreadable_error(labels, np.ones(len(stamps), bool), source, n_levels)

    readings = text_dates.readings(stamps, date_format)
    # All the readings read equally many labels, so the first stands for the rest.
    is_unread = next(iter(readings.values())).isna() if readings else np.ones(len(stamps), bool)
    if is_unread.any():
        text = stamps.astype(str).str.strip()
        if text.str.fullmatch(r"\d{1,10}").all():
            return stamps.astype(np.int64), None
        # Numbers are text only because of a row such as "Total", which is then the one to show.
        is_number = text.str.fullmatch(r"\d{1,10}|\d{5}\.\d+")
        if 0.5 < is_number.mean() < 1:
            is_unread = ~is_number
        raise _unreadable_error(labels, is_unread, source, n_levels)

    if len(readings) > 1:
        readings = _regular_readings(readings)
    if len(readings) > 1:
        raise _ambiguity_error(labels, readings, source, n_levels)
    date_format, dates = next(iter(readings.items()))
    return dates.rename(labels.name), date_format


def holds_dates(labels: pd.Index) -> bool:
    """Return whether these distinct labels are dates, however they are written."""
    labels = _with_numpy_dtype(labels)
    if labels.dtype == np.int64:
        if len(labels) <= 2:
            return False
        numbers = labels.to_numpy()
        if integer_dates.find_spelling(numbers, needs_jump=True) is not None:
            return True
        return integer_dates.is_date_name(labels.name) and integer_dates.may_be_serial(numbers)
    if not are_text(labels):
        return isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)

    sample = labels[:_LABELS_TO_TRY].astype(str)
    most_have_two_digits = sample.str.contains(r"\d\d").mean() > 0.5
    if not most_have_two_digits or sample.str.isdigit().all():
        return False
    return any(dates.notna().mean() > 0.5 for dates in text_dates.readings(sample).values())


def are_text(labels: pd.Index) -> bool:
    """Return whether the labels are strings, or other objects that can only be read as such."""
    labels = _with_numpy_dtype(labels)
    # numpy's kind for periods and intervals is that of objects too.
    return labels.dtype.kind in "OU" and not isinstance(labels, pd.PeriodIndex | pd.IntervalIndex)


def _regular_readings(readings: dict[str, pd.DatetimeIndex]) -> dict[str, pd.DatetimeIndex]:
    """Keep the readings whose dates fill a calendar, or all of them if none does."""
    regular = {
        date_format: dates
        for date_format, dates in readings.items()
        if text_dates.fills_a_calendar(dates)
    }
    return regular if regular else readings


def _serial_times(labels: pd.Index, date_format: str | None) -> pd.DatetimeIndex | None:
    """Read a spreadsheet's serial days, if they have fractions for the time of day.

    sktime takes no index of floats, so these become dates. Whole days stay numbers, unless they
    are a few rows at midnight that follow a fit on fractions.
    """
    was_fitted_on_serials = date_format == integer_dates.SERIAL
    if labels.dtype.kind not in "fOU" and not was_fitted_on_serials:
        return None
    try:
        numbers = np.asarray(labels.astype(float))
    except (TypeError, ValueError):
        return None
    if not integer_dates.may_be_serial(numbers):
        return None
    if was_fitted_on_serials or integer_dates.has_times_of_day(numbers, labels.name):
        return integer_dates.decode_serial_times(numbers)
    return None


def _with_numpy_dtype(labels: pd.Index) -> pd.Index:
    """Convert dates and whole numbers of any type to numpy's, and leave other labels alone."""
    if isinstance(labels, TIME_INDEXES) or labels.dtype == np.int64:
        return labels
    if isinstance(labels, pd.CategoricalIndex):
        return _with_numpy_dtype(labels.astype(labels.categories.dtype))
    are_whole_floats = is_float_dtype(labels) and (labels.to_numpy(float) % 1 == 0).all()
    if is_integer_dtype(labels) or are_whole_floats:
        return labels.astype(np.int64)
    if isinstance(labels.dtype, pd.ArrowDtype) and labels.dtype.kind in "mM":
        arrow_type = labels.dtype.pyarrow_dtype
        if zone := getattr(arrow_type, "tz", None):
            return pd.DatetimeIndex(labels.astype(pd.DatetimeTZDtype(arrow_type.unit, zone)))
        return pd.Index(labels.to_numpy(labels.dtype.numpy_dtype), name=labels.name)

    kind = infer_dtype(labels)
    if kind in ("date", "datetime"):
        has_mixed_zones = len({getattr(label, "tzinfo", None) for label in labels}) > 1
        return pd.DatetimeIndex(pd.to_datetime(labels, utc=has_mixed_zones))
    if kind in ("timedelta", "period", "integer"):
        return pd.Index(labels.tolist(), name=labels.name)  # pandas infers the type from a list.
    return labels


def _unreadable_error(
    labels: pd.Index, is_unread: ndarray, source: Source, n_levels: int
) -> TypeError | ValueError:
    """Build the error for labels that are not stamps, whether most of them or only a few."""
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
    """Build the error that shows a label on which the readings differ, and how to choose each."""
    first, second, *_ = readings.values()
    row = (first != second).argmax()
    choices = (
        f"For {dates[row]:%d %B %Y}, use split_table(..., date_format={date_format!r}), or "
        f"convert the labels: {source.remedy(with_parsed_dates(n_levels, date_format))}"
        for date_format, dates in readings.items()
    )
    cause = f"The dates of {source.name} can be read in two ways, as {labels[row]!r} can."
    return ValueError("\n".join([cause, *choices]))
