"""Find silences: stretches with no value that are far longer than the fitted data ever had.

The same rule serves two cases, and times are whole numbers in both. A gap is a run of ticks with no
value. A pause is a span of time with no row, in a log that keeps to no calendar, and is measured in
the units of ``stamps.as_numbers``.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypedDict

import numpy as np
from numpy import ndarray

from skdelta.anomaly.monitor import by_series
from skdelta.frames.panel import Panel

# A silence lasts at least this many steps, since a lost value or two is no incident.
_MIN_LENGTH = 3
# A series has ended if it had no rows in this share at the end of the fitted span.
_ENDED_SHARE = 0.1


class Arrivals(NamedTuple):
    """The times at which one column of one series had a value."""

    series: int
    column: int
    times: ndarray  # Those times, sorted.
    start: int  # The time of the series' first row, with a value or not.
    stop: int  # The time just after its last row.


class SilenceRule(TypedDict):
    """What a detector has learnt about which silences are alerts."""

    limits: ndarray  # (S, D) The length of the shortest silence that is an alert.
    ended_before: int  # A series whose rows stop before this time has ended, and is not expected.
    fitted_until: int  # The time just after the last fitted row.
    watched_from: int | None  # The time of the earliest row that was passed in after the fit.


class Silence(NamedTuple):
    """A stretch with no value in one column of one series."""

    series: int
    column: int
    first: int  # The first time with no value.
    last: int  # The last time with no value.
    limit: int  # The length from which a silence of this column is an alert.


def arrivals_of(panel: Panel) -> Iterator[Arrivals]:
    """Yield the ticks with a value, for each column of each series of a panel."""
    series, ticks = panel.coordinates()
    for number, rows in by_series(series):
        start = int(panel.starts[number])
        stop = int(panel.stops[number])
        for column, values in enumerate(panel.values[rows].T):
            yield Arrivals(number, column, ticks[rows][~np.isnan(values)], start, stop)


def fit_rule(fitted: Sequence[Arrivals], margin: int) -> SilenceRule:
    """Set each column's limit to ``margin`` times its second longest fitted silence.

    The very longest is passed over, since it may have been an incident.
    """
    limits = np.full((fitted[-1].series + 1, fitted[-1].column + 1), _MIN_LENGTH)
    for arrivals in fitted:
        _, lengths = _empty_stretches(arrivals.times, arrivals.start, arrivals.stop)
        if len(lengths) > 1:
            second_longest = np.sort(lengths)[-2]
            limits[arrivals.series, arrivals.column] = max(margin * second_longest, _MIN_LENGTH)

    start = min(arrivals.start for arrivals in fitted)
    stop = max(arrivals.stop for arrivals in fitted)
    ended_before = stop - max(int(_ENDED_SHARE * (stop - start)), int(limits.min()))
    return {
        "limits": limits,
        "ended_before": ended_before,
        "fitted_until": stop,
        "watched_from": None,
    }


def with_watched_times(rule: SilenceRule, times: ndarray) -> SilenceRule:
    """Return a copy of the rule that notes that rows with these times came after the fit."""
    earliest = int(times.min())
    if rule["watched_from"] is not None:
        earliest = min(earliest, rule["watched_from"])
    return rule | {"watched_from": earliest}


def find_silences(
    rule: SilenceRule,
    all_arrivals: Sequence[Arrivals],
    series: ndarray,
    times: ndarray,
    share_clock: bool,
) -> Iterator[Silence]:
    """Yield the silences that a batch's rows, given by ``series`` and ``times``, fall in or end.

    If the series ``share_clock``, each is expected to have values up to the latest row of any of
    them, and a row of any series counts as falling in another's silence.
    """
    batch_times_by_series = {number: times[rows] for number, rows in by_series(series)}
    batch_times = np.unique(times)
    panel_stop = max(arrivals.stop for arrivals in all_arrivals)
    fitted_until = rule["fitted_until"]
    watched_from = rule["watched_from"]

    for arrivals in all_arrivals:
        is_expected = share_clock and arrivals.stop >= rule["ended_before"]
        expected_until = panel_stop if is_expected else arrivals.stop
        firsts, lengths = _empty_stretches(arrivals.times, arrivals.start, expected_until)
        stops = firsts + lengths
        if watched_from is not None and watched_from > fitted_until:
            # The time between the fitted rows and the first later one was not watched, so it does
            # not count towards a silence.
            firsts[(firsts <= fitted_until) & (stops > fitted_until)] = watched_from

        # The series' own row just after a silence ends it, and so is part of its alert too.
        series_times = batch_times_by_series.get(arrivals.series, times[:0])
        touches_batch = _contains_any(firsts, stops + 1, series_times)
        if is_expected:
            touches_batch |= _contains_any(firsts, stops, batch_times)

        # A series that is new since the fit gets the most lenient limit.
        limits = rule["limits"][:, arrivals.column]
        limit = limits[arrivals.series] if arrivals.series < len(limits) else limits.max()
        is_alert = touches_batch & (stops - firsts >= limit)
        for first, stop in zip(firsts[is_alert], stops[is_alert], strict=True):
            yield Silence(arrivals.series, arrivals.column, first, stop - 1, limit)


def _empty_stretches(times: ndarray, start: int, stop: int) -> tuple[ndarray, ndarray]:
    """Return the first time and the length of each stretch that holds none of the sorted times."""
    edges = np.concatenate([[start - 1], times, [stop]])
    lengths = np.diff(edges) - 1
    return edges[:-1][lengths > 0] + 1, lengths[lengths > 0]


def _contains_any(firsts: ndarray, stops: ndarray, times: ndarray) -> ndarray:
    """Say for each half-open stretch whether it contains one of the sorted times."""
    return times.searchsorted(stops) > times.searchsorted(firsts)
