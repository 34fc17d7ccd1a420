"""Stretches in which a series had no value, although it always had one or its panel went on.

Times are whole numbers: ticks of a calendar or, in a log that keeps to none, its stamps.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypedDict

import numpy as np
from numpy import ndarray

from skdelta.anomaly.monitor import by_series
from skdelta.frames.panel import Panel

_SHORTEST = 3  # missing steps; a lost value or two is no incident
_ENDED_SHARE = 0.1  # of the fitted span: a series that was silent for so long at its end has ended


class Track(NamedTuple):
    """One column of one series."""

    series: int
    column: int
    heard: ndarray  # the sorted times at which it had a value
    start: int  # of its rows, with a value or not
    stop: int


class SilenceRule(TypedDict):
    limits: ndarray  # (S, D) the shortest silence that is an alert
    ended_before: int  # a series that stops before this is not held to the panel's clock
    fitted_until: int
    watched_from: int | None  # the earliest row that came after the fit


class Silence(NamedTuple):
    series: int
    column: int
    first: int
    last: int
    limit: int


def tracks_of(panel: Panel) -> Iterator[Track]:
    series, ticks = panel.coordinates()
    for number, rows in by_series(series):
        span = int(panel.starts[number]), int(panel.stops[number])
        for column, values in enumerate(panel.values[rows].T):
            yield Track(number, column, ticks[rows][~np.isnan(values)], *span)


def fit_rule(tracks: Sequence[Track], margin: int) -> SilenceRule:
    """A silence is an alert from ``margin`` times the second longest fitted one.

    The very longest may have been an incident.
    """
    limits = np.full((tracks[-1].series + 1, tracks[-1].column + 1), _SHORTEST)
    for track in tracks:
        lengths = np.sort(_gaps(track.heard, track.start, track.stop)[1])
        if len(lengths) > 1:
            limits[track.series, track.column] = max(margin * lengths[-2], _SHORTEST)
    start, stop = min(x.start for x in tracks), max(x.stop for x in tracks)
    ended_before = stop - max(int(_ENDED_SHARE * (stop - start)), int(limits.min()))
    return {
        "limits": limits,
        "ended_before": ended_before,
        "fitted_until": stop,
        "watched_from": None,
    }


def watching(rule: SilenceRule, times: ndarray) -> SilenceRule:
    """The rule once rows with these times have come."""
    first, earlier = int(times.min()), rule["watched_from"]
    return rule | {"watched_from": first if earlier is None else min(first, earlier)}


def find_silences(
    rule: SilenceRule, tracks: Sequence[Track], series: ndarray, times: ndarray, in_step: bool
) -> Iterator[Silence]:
    """Those that the rows at ``series`` and ``times`` fall in or put an end to.

    If the series run ``in_step``, on one clock, each is expected up to the panel's latest row, and
    any series' row counts as falling in its silence.
    """
    own_times = {number: times[rows] for number, rows in by_series(series)}
    all_times, latest = np.unique(times), max(track.stop for track in tracks)
    fitted_until, watched_from = rule["fitted_until"], rule["watched_from"]
    for track in tracks:
        own = own_times.get(track.series, times[:0])
        is_expected = in_step and track.stop >= rule["ended_before"]
        firsts, lengths = _gaps(track.heard, track.start, latest if is_expected else track.stop)
        stops = firsts + lengths
        if watched_from is not None and watched_from > fitted_until:
            # A detector that was fitted on last month's rows was not there to miss this month's.
            firsts[(firsts <= fitted_until) & (stops > fitted_until)] = watched_from

        limits = rule["limits"][:, track.column]
        limit = limits[track.series] if track.series < len(limits) else limits.max()
        is_touched = _holds(own, firsts, stops + 1)
        if is_expected:
            is_touched |= _holds(all_times, firsts, stops)
        is_alert = is_touched & (stops - firsts >= limit)
        for first, stop in zip(firsts[is_alert], stops[is_alert], strict=True):
            yield Silence(track.series, track.column, first, stop - 1, limit)


def _gaps(heard: ndarray, start: int, stop: int) -> tuple[ndarray, ndarray]:
    """The first time and the length of each stretch that has none of the ``heard`` times."""
    edges = np.concatenate([[start - 1], heard, [stop]])
    lengths = np.diff(edges) - 1
    return edges[:-1][lengths > 0] + 1, lengths[lengths > 0]


def _holds(times: ndarray, firsts: ndarray, stops: ndarray) -> ndarray:
    """Whether each stretch holds one of the sorted times."""
    return times.searchsorted(stops) > times.searchsorted(firsts)
