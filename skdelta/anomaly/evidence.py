"""How strongly one series' past says that something is wrong now. Arrays are (T,), or (n, T).

A one-step forecast follows an incident after its first value. So each value is also compared with
medians of ever longer pasts and with earlier seasons, and what lasts adds up. Every size counts
against what that size has usually been.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly.counts import EventLaw

_WIDTHS = 5, 20, 100, 500, 2000  # of the medians: from a spike to a slow drift
_WEIGHTS = np.array([2, 2, 2, 3, 3]) / 12  # the longer ones stay high while an incident lasts
_LARGEST_SHARE = 0.3  # for the one that is furthest off: in a random walk only the shortest sees
_EXPECTED = 3  # the one that gives the expected value: too long for most incidents to move
_MOST_WANDERING = 2.0  # as a random walk's residual grows over five times the steps
_BAND = 1.2  # usual residuals; for normal noise, 99% of the values
_SEASONS = 7  # that the usual value at a phase is the median of: each weekday once
_SEASON_GAIN = 0.2  # share by which a season must cut the residuals, to be used
_PLAIN_SHARE = 0.5  # of the evidence that ignores seasons: what stands out in a plot matters
_USUAL_STEPS = 6000  # over which sizes are usual; a lasting change is so after a tenth of them
_USUAL = 0.9  # quantile, which incidents in a few percent of the rows do not move
_BLOCK = 48  # steps that one measure of the usual serves
_FLOOR, _LARGE = 0.35, 0.97  # share of a large step, so that a blip in a quiet spell is no incident
_NETWORK = 0.4  # how far the network's own likelihood may raise the evidence
_NATS = 3.0  # beyond the usual, that count as one usual residual
_SPANS, _LASTING, _MOST_ADDED = (8, 60), 0.7, 3.0  # what lasts adds up, but only so far
_NOISE_WIDTHS = 12, 60  # over which the size of the steps is measured
_LOUDER, _QUIETER, _STUCK = 0.5, 0.3, 3.0  # weights; the last is of the log of a run's excess
_LINGERING, _WITH_LINGERING = (1.0, 0.5), 1.8  # by span; what they multiply a usual total by
_HELD, _HIGHEST_HELD = 0.88, 50.0  # share of a peak that is left a step later, as bursts have lulls
_LARGEST = 1e6  # usual residuals that can linger, so that the warm-up outlasts them
_WARM_UP = 900  # steps, after which the longer span has forgotten its start
_SCALE = 6.0  # puts scores in the range of a negative log-likelihood: 3 is usual, and 15 rare
_CALM_COUNT, _PER_NAT = 4.0, 0.5  # counts score 9, the least threshold, at a chance of 1 in 20,000
_COUNT_GAIN = 2.5  # with chance ruled out, a smaller distance is enough for an alert
_EVENT_FLOOR = 0.25  # events; so that one alone may pass that threshold, if it is rare enough


class Evidence(NamedTuple):
    scores: ndarray  # of the value itself, and of what has lasted up to it
    lingering: ndarray  # with all that earlier values leave behind, even if this one is ordinary
    expected: ndarray
    lower: ndarray  # of the band in which a value usually stays
    upper: ndarray


class Past(NamedTuple):
    """One series, up to the last step that is to be scored."""

    values: ndarray
    nll: ndarray  # under the network
    first_tick: int
    n_fitted: int  # the first so many steps are judged together, and later ones by those before


def reach(periods: Sequence[int]) -> int:
    """Steps before a value that its score depends on."""
    return _WARM_UP + _BLOCK + _USUAL_STEPS + _WIDTHS[-1] + (_SEASONS + 1) * max(periods)


def weigh(past: Past, periods: Sequence[int], sign: int, n_wanted: int) -> Evidence:
    """For the last steps. A ``sign`` of 1 or -1 leaves out what lies on the other side."""
    y, usual = pd.Series(past.values), _Usual(past, n_wanted + _WARM_UP)
    values, steps = usual.cut(past.values), y.diff().abs()
    tiny = 1e-9 * np.nan_to_num(usual(np.abs(past.values), 0.5)) + 1e-30
    event, surprise = _of_rare_events(past.values, periods, usual)
    tiny = np.fmax(tiny, _EVENT_FLOOR * event - _floor(y, usual))

    plain = best = _against_season(y, 1, usual, tiny)
    for period in (x for x in periods if x > 1):
        other = _against_season(y, period, usual, tiny)
        is_better = other.cost + _SEASON_GAIN < best.cost
        best = _View(*(np.where(is_better, *pair) for pair in zip(other, best, strict=True)))
    now = (1 - _PLAIN_SHARE) * best.evidence + _PLAIN_SHARE * plain.evidence
    unlikely = np.nan_to_num(usual.cut(past.nll) - usual(past.nll, _USUAL)).clip(0) / _NATS
    now += _NETWORK * np.minimum(unlikely, now)  # it alone would flag the return after a spike

    lasted = pd.Series(now.clip(max=_MOST_ADDED)).rolling(2).min().fillna(0)
    short, long = (lasted.ewm(span=n).mean() for n in _SPANS)
    short = np.minimum(short, _MOST_ADDED * now + 0.5)  # so that it ends with the incident
    total = now + _LASTING * (short + np.minimum(long, short)).to_numpy()
    total += _of_noise(steps, usual, _floor(y, usual) + tiny) + _of_repeats(y, usual)
    recent = pd.Series(plain.evidence.clip(max=_LARGEST)).fillna(0)
    left = _held(recent.to_numpy()) + sum(
        w * recent.ewm(span=n).mean().to_numpy() for n, w in zip(_SPANS, _LINGERING, strict=True)
    )
    side = (sign * (values - best.expected) / best.spread).clip(0, 1) if sign else 1
    scores = _SCALE * np.log1p(side * total)
    lingering = _SCALE * np.log1p(side * (total + left) / _WITH_LINGERING)

    # A rare event scores no more than its chance warrants. Its quiet steps score as calm ones do
    # elsewhere, since the threshold is read from how much the scores vary.
    is_rare = ~np.isnan(event) & (best.expected < event / 2)
    ceiling = _CALM_COUNT + _PER_NAT * surprise
    scores = np.where(is_rare, (scores + _COUNT_GAIN).clip(_CALM_COUNT, ceiling), scores)

    half_width = np.fmax(_BAND * best.spread, event)
    lowest = np.where(usual(past.values, 0.0) >= 0, 0, -np.inf)
    band = (np.maximum(best.expected + x, lowest) for x in (0, -half_width, half_width))
    return Evidence(*(x[-n_wanted:] for x in (scores, lingering, *band)))


def _of_rare_events(values: ndarray, periods: Sequence[int], usual: "_Usual") -> ndarray:
    """(2, T): the value of one event, and the surprise at the latest ones; NaN for other data."""
    results = np.full((2, len(usual.which)), np.nan)
    for block, stop in enumerate(usual.stops):
        first = max(stop - _USUAL_STEPS, 0)
        if (law := EventLaw.fit(values[first:stop], periods)) is not None:
            steps = np.flatnonzero(usual.which == block)
            results[0, steps] = law.unit
            results[1, steps] = law.surprise(values, usual.first + steps, first)
    return results


def _held(evidence: ndarray) -> ndarray:
    """The highest so far, with each fading."""
    fading = np.arange(len(evidence)) * np.log(_HELD)
    logs = np.log(evidence.clip(1e-3, _HIGHEST_HELD))
    return np.asarray(np.exp(np.maximum.accumulate(logs - fading) + fading))


class _Usual:
    """For the last steps of a series: a quantile of some size over the steps before each."""

    def __init__(self, past: Past, n_steps: int) -> None:
        steps = np.arange(len(past.values))[-n_steps:]
        stops = steps - (past.first_tick + steps) % _BLOCK  # by the tick, so alike in any batch
        stops = np.where(stops < _BLOCK, steps, stops).clip(min(past.n_fitted, len(past.values)))
        self.first, (self.stops, self.which) = steps[0], np.unique(stops, return_inverse=True)

    def cut(self, rows: ndarray) -> ndarray:
        return rows[..., self.first :]

    def __call__(self, sizes: ndarray, level: float | ndarray) -> ndarray:
        """NaN with nothing to go by. Several levels are for one row of sizes."""
        found, rows = [], np.atleast_2d(sizes)
        for stop in self.stops:
            ranked = np.sort(rows[:, max(stop - _USUAL_STEPS, 0) : max(stop, 1)])
            places = np.reshape(level, (-1, 1)) * (
                ranked.shape[1] - np.isnan(ranked).sum(axis=1) - 1
            )
            found.append(ranked[np.arange(len(rows)), places.round().astype(int)].ravel())
        by_step = np.array(found)[self.which].T
        return by_step if sizes.ndim > 1 or np.ndim(level) else by_step[0]


class _View(NamedTuple):
    cost: ndarray  # the log of the usual residual
    evidence: ndarray  # in usual residuals
    expected: ndarray
    spread: ndarray


def _against_season(y: pd.Series, period: int, usual: _Usual, tiny: ndarray) -> _View:
    season = _season(y, period)
    rest = y - season
    levels = np.array([rest.rolling(n, 1).median().shift() for n in _WIDTHS])
    sizes = usual(np.abs(rest.to_numpy() - levels), _USUAL) + _floor(rest, usual) + tiny
    # A series that wanders has shown few of its long swings, so later ones may be far larger.
    sizes[_EXPECTED:] *= (sizes[_EXPECTED:] / sizes[_EXPECTED - 1]).clip(1, _MOST_WANDERING)
    rest, levels, season = (usual.cut(np.asarray(x)) for x in (rest, levels, season))
    ratios = np.abs(rest - levels) / sizes
    # A value that is back from an incident is far from the short medians, and rightly so.
    strayed = np.abs(levels - levels[_EXPECTED])[:_EXPECTED] / sizes[_EXPECTED]
    is_back = strayed > np.maximum(2 * ratios[_EXPECTED], 1)
    np.minimum(ratios[:_EXPECTED], ratios[_EXPECTED], out=ratios[:_EXPECTED], where=is_back)
    cost = np.log(sizes[_EXPECTED - 1 :]).mean(axis=0) + 0 * season
    expected = season + levels[_EXPECTED]
    evidence = (1 - _LARGEST_SHARE) * (_WEIGHTS @ ratios) + _LARGEST_SHARE * ratios.max(axis=0)
    return _View(np.nan_to_num(cost, nan=np.inf), evidence, expected, sizes[_EXPECTED])


def _floor(y: pd.Series, usual: _Usual) -> ndarray:
    return np.asarray(_FLOOR * np.nan_to_num(usual(y.diff().abs().to_numpy(), _LARGE)))


def _season(y: pd.Series, period: int) -> ndarray:
    """The median at each value's phase. Of two middle seasons the nearer, so no spike echoes."""
    if period == 1:
        return np.zeros(len(y))
    smooth = y.rolling(2 * (period // 96) + 1, 1, center=True).median().to_numpy()  # half an hour
    places = np.arange(len(y))[:, None] - period * np.arange(1, _SEASONS + 1)
    earlier = np.sort(np.where(places >= 0, smooth[places.clip(0)], np.nan))
    count = (~np.isnan(earlier)).sum(axis=1, keepdims=True)
    low, high = np.take_along_axis(earlier, np.hstack([(count - 1) // 2, count // 2]), axis=1).T
    values = y.to_numpy()
    return np.asarray(np.where(np.abs(values - low) < np.abs(values - high), low, high))


def _of_noise(steps: pd.Series, usual: _Usual, floor: ndarray) -> ndarray:
    """Steps that have become larger, or smaller, than they usually are."""
    found = np.zeros(len(floor))
    for width in _NOISE_WIDTHS:
        sizes = steps.rolling(width, width // 2).quantile(0.6).to_numpy()
        low, middle, high = np.log(usual(sizes, np.array([1 - _USUAL, 0.5, _USUAL])) + floor)
        now = np.log(usual.cut(sizes) + floor)
        for weight, beyond, room in (
            (_LOUDER, now - high, high - middle),
            (_QUIETER, low - now, middle - low),
        ):
            found += weight * np.nan_to_num(np.log1p(beyond.clip(0) / (room + _FLOOR)))
    return found


def _of_repeats(y: pd.Series, usual: _Usual) -> ndarray:
    """A value that has stayed the same for far longer than any usually does."""
    is_same = y.diff() == 0
    runs = is_same.groupby((~is_same).cumsum()).cumsum().to_numpy(float).clip(max=_WIDTHS[-1])
    return np.asarray(
        _STUCK * np.log((usual.cut(runs) + 1) / (2 * usual(runs, _USUAL) + 4)).clip(0)
    )
