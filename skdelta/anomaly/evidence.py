"""Score how strongly the past of one series says that each of its latest values is anomalous.

The score is a tuned sum of robust statistics, not a probability. Each statistic is measured against
what has been usual for the series (``usual``), and they are combined as follows:

1. The distance is how far the value lies from rolling medians, with and without its season
   (``residuals``). It is raised a little if DiffGPT also finds the value unlikely.
2. Exponentially weighted means of the distance are added, so that a small deviation that lasts adds
   up, as in an EWMA control chart.
3. Terms are added for a change in volatility, and for a value that is stuck.
4. The score is ``6 * log(1 + total)``. For counts of a rare event it is raised by a constant, and
   then capped by how surprising a Poisson test finds the latest counts (``counts``).

Distances are in "usual residuals". The usual residual, or spread, is the 90th percentile of the
absolute residuals, plus a share of the series' large one-step changes. For normal noise it is about
2.7 standard deviations. Such quantiles are taken over a step's reference period, which is up to
``REFERENCE_STEPS`` earlier steps.

A second, "lingering" score also includes a fading memory of earlier distances. ``monitor`` merges
it into the reported scores, where it changes how rows rank but never which are flagged.

In shapes, T counts the steps of a series' past, and W its last steps: those that were asked for,
and a warm-up before them. ``usual.scored`` cuts an array (T,) down to (W,), and ``usual.quantile``
gives its quantile (W,) over the reference period of each of those steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly.counts import EventModel
from skdelta.anomaly.residuals import (
    FLOOR_SHARE,
    N_SEASONS,
    WINDOWS,
    Comparison,
    compare_with_medians,
    spread_floor,
)
from skdelta.anomaly.usual import (
    BLOCK_STEPS,
    REFERENCE_STEPS,
    USUAL_LEVEL,
    Past,
    TrailingQuantiles,
)

# A period is used if it lowers the log of the usual residual by this much, which is about a fifth.
_MIN_SEASON_GAIN = 0.2
# This share of the distance ignores seasons, since what stands out in a plot matters too.
_NON_SEASONAL_SHARE = 0.5
# The network's likelihood may raise the distance by at most this share.
_NETWORK_SHARE = 0.4
# This many nats beyond the usual negative log-likelihood count as one usual residual.
_NATS_PER_RESIDUAL = 3.0

# These are the spans, in steps, of the two exponentially weighted means of the distance.
_SHORT_SPAN = 8
_LONG_SPAN = 60
# Each of those means is added to the total with this weight.
_LASTING_WEIGHT = 0.7
# One step adds at most this many usual residuals to those means.
_MAX_LASTING_DISTANCE = 3.0
# This many earlier steps are scored too, after which the long mean has forgotten its start.
_WARM_UP_STEPS = 900

# Volatility is measured over windows of these widths.
_VOLATILITY_WINDOWS = 12, 60
# These are the weights of a rise and of a fall in volatility.
_RISE_WEIGHT = 0.5
_FALL_WEIGHT = 0.3
# This is the weight of the log of the factor by which a run of equal values is too long.
_STUCK_WEIGHT = 3.0

# These are the weights of the short and the long mean in the lingering score.
_LINGERING_SHORT_WEIGHT = 1.0
_LINGERING_LONG_WEIGHT = 0.5
# The lingering terms multiply a usual total by about this much, so it is divided out again.
_LINGERING_INFLATION = 1.8
# A distance lingers with at most this size, so that it has faded by the end of the warm-up.
_MAX_LINGERING_DISTANCE = 1e6
# This share of a peak is left one step later, which bridges the lulls within a burst.
_PEAK_DECAY = 0.88
# A peak is held at no more than this many usual residuals.
_MAX_PEAK = 50.0

# This factor puts scores in the range of a negative log-likelihood: 3 is usual, and 15 is rare.
_SCORE_SCALE = 6.0
# The band reaches this many usual residuals to each side, which holds 99.9% of normal noise.
_BAND_HALF_WIDTH = 1.2

# A rare count scores at least the first of these, and at most that plus the second for each nat of
# surprise. So it can reach 9, the lowest default threshold, at a probability of 1 in 20,000.
_CALM_COUNT_SCORE = 4.0
_SCORE_PER_NAT = 0.5
# This is added to a rare count's score: once chance is ruled out, a smaller distance is enough.
_COUNT_BONUS = 2.5
# The usual residual of rare counts is at least this many events. That is low enough for a single
# event to pass the threshold, if it is rare enough.
_MIN_EVENT_SPREAD = 0.25


class Evidence(NamedTuple):
    """The scores and the expected range of some steps. Every field has one entry for each."""

    scores: ndarray  # The score of the value itself, and of any deviation that has lasted up to it.
    lingering: ndarray  # The score with the memory of earlier values, even if this one is ordinary.
    expected: ndarray  # The expected value.
    lower: ndarray  # The lower edge of the band in which a value usually stays.
    upper: ndarray  # The upper edge of that band.


def lookback(periods: Sequence[int]) -> int:
    """Return the number of steps before a value that its score depends on."""
    seasonal_steps = (N_SEASONS + 1) * max(periods)
    return _WARM_UP_STEPS + BLOCK_STEPS + REFERENCE_STEPS + WINDOWS[-1] + seasonal_steps


def score_latest(past: Past, periods: Sequence[int], sign: int, n_steps: int) -> Evidence:
    """Score the last ``n_steps`` values of a series, trying each of the seasonal ``periods``.

    A ``sign`` of 1 counts only values above the expected one, -1 only those below, and 0 both.
    That applies to the whole total, so with a sign, a value stuck at the expected one scores 0.
    Every field of the result is (n_steps,).
    """
    y = pd.Series(past.values)
    usual = TrailingQuantiles(past, n_steps + _WARM_UP_STEPS)
    event_unit, surprise = _test_rare_events(past.values, periods, usual)
    floor = spread_floor(y, usual)
    # Every spread has both ``floor`` and ``min_spread`` added to it. The second keeps the spread of
    # a constant series above its rounding errors, and that of rare counts at a share of one event.
    rounding_error = 1e-9 * np.nan_to_num(usual.quantile(np.abs(past.values), 0.5)) + 1e-30
    min_spread = np.fmax(rounding_error, _MIN_EVENT_SPREAD * event_unit - floor)

    plain, best = _compare_under_periods(y, periods, usual, min_spread)
    distance = (1 - _NON_SEASONAL_SHARE) * best.distance + _NON_SEASONAL_SHARE * plain.distance
    distance += _network_term(past.nll, distance, usual)
    total = distance + _lasting_term(distance)
    total += _volatility_term(y, usual, floor + min_spread) + _stuck_term(y, usual)
    lingering_total = total + _lingering_term(plain.distance)

    # The weight falls from 1, at one usual residual on the watched side, to 0 on the other side.
    side_weight: ndarray | int = 1
    if sign:
        side_weight = (sign * (usual.scored(past.values) - best.expected) / best.spread).clip(0, 1)
    scores = _SCORE_SCALE * np.log1p(side_weight * total)
    lingering = _SCORE_SCALE * np.log1p(side_weight * lingering_total / _LINGERING_INFLATION)

    # A rare event scores no more than its probability warrants. The steps with no event score as
    # calm steps of other series do, since the threshold is read from how much the scores vary.
    is_rare_count = ~np.isnan(event_unit) & (best.expected < event_unit / 2)
    highest_count_score = _CALM_COUNT_SCORE + _SCORE_PER_NAT * surprise
    count_scores = (scores + _COUNT_BONUS).clip(_CALM_COUNT_SCORE, highest_count_score)
    scores = np.where(is_rare_count, count_scores, scores)

    band = _expected_band(past.values, best, event_unit, usual)
    return Evidence(*(field[-n_steps:] for field in (scores, lingering, *band)))


def _compare_under_periods(
    y: pd.Series, periods: Sequence[int], usual: TrailingQuantiles, min_spread: ndarray
) -> tuple[Comparison, Comparison]:
    """Return the comparison with no season, and that under the best period at each step."""
    plain = compare_with_medians(y, 1, usual, min_spread)
    best = plain
    for period in periods:
        if period > 1:
            seasonal = compare_with_medians(y, period, usual, min_spread)
            is_better = seasonal.log_spread + _MIN_SEASON_GAIN < best.log_spread
            best = Comparison(*np.where(is_better, seasonal, best))
    return plain, best


def _network_term(nll: ndarray, distance: ndarray, usual: TrailingQuantiles) -> ndarray:
    """Return what an unusually high negative log-likelihood (T,) adds to the distance (W,)."""
    excess_nats = np.nan_to_num(usual.scored(nll) - usual.quantile(nll, USUAL_LEVEL)).clip(0)
    # The distance caps this term, since the network alone would flag the return after a spike.
    return np.asarray(_NETWORK_SHARE * np.minimum(excess_nats / _NATS_PER_RESIDUAL, distance))


def _lasting_term(distance: ndarray) -> ndarray:
    """Accumulate the part (W,) of the distance (W,) that has lasted for two steps or more."""
    lasting = pd.Series(distance.clip(max=_MAX_LASTING_DISTANCE)).rolling(2).min().fillna(0)
    short_mean = lasting.ewm(span=_SHORT_SPAN).mean().to_numpy()
    long_mean = lasting.ewm(span=_LONG_SPAN).mean().to_numpy()
    # The present distance caps the short mean, which caps the long one, so that the term ends when
    # the incident does.
    short_mean = np.minimum(short_mean, _MAX_LASTING_DISTANCE * distance + 0.5)
    return np.asarray(_LASTING_WEIGHT * (short_mean + np.minimum(long_mean, short_mean)))


def _volatility_term(y: pd.Series, usual: TrailingQuantiles, floor: ndarray) -> ndarray:
    """Measure how far (W,) the recent one-step changes are larger or smaller than is usual.

    The volatility is a rolling quantile of the absolute changes, plus the ``floor`` (W,). It counts
    once its log leaves its trailing 10% to 90% range, in units of that side of the range.
    """
    changes = y.diff().abs()
    levels = np.array([1 - USUAL_LEVEL, 0.5, USUAL_LEVEL])
    term = np.zeros(len(floor))
    for width in _VOLATILITY_WINDOWS:
        volatility = changes.rolling(width, width // 2).quantile(0.6).to_numpy()
        low, middle, high = np.log(usual.quantile(volatility, levels) + floor)
        current = np.log(usual.scored(volatility) + floor)
        term += _RISE_WEIGHT * _log_excess(current - high, high - middle)
        term += _FALL_WEIGHT * _log_excess(low - current, middle - low)
    return term


def _log_excess(excess: ndarray, usual_range: ndarray) -> ndarray:
    """Return ``log(1 + excess / range)`` where the excess is positive, and 0 elsewhere.

    The range is widened by a constant, since a very steady volatility would make it 0.
    """
    return np.nan_to_num(np.log1p(excess.clip(0) / (usual_range + FLOOR_SHARE)))


def _stuck_term(y: pd.Series, usual: TrailingQuantiles) -> ndarray:
    """Measure how far (W,) a run of equal values has outlasted twice the usual run."""
    is_repeat = y.diff() == 0
    run_number = (~is_repeat).cumsum()
    n_repeats = is_repeat.groupby(run_number).cumsum().to_numpy(float).clip(max=WINDOWS[-1])
    longest_normal_run = 2 * usual.quantile(n_repeats, USUAL_LEVEL) + 4
    run_length = usual.scored(n_repeats) + 1
    return np.asarray(_STUCK_WEIGHT * np.log(run_length / longest_normal_run).clip(0))


def _lingering_term(distance: ndarray) -> ndarray:
    """Return a fading memory (W,) of the distances (W,): their recent peak, and two means."""
    capped = pd.Series(distance.clip(max=_MAX_LINGERING_DISTANCE)).fillna(0)
    short_mean = capped.ewm(span=_SHORT_SPAN).mean().to_numpy()
    long_mean = capped.ewm(span=_LONG_SPAN).mean().to_numpy()
    means = _LINGERING_SHORT_WEIGHT * short_mean + _LINGERING_LONG_WEIGHT * long_mean
    return np.asarray(_decaying_peak(capped.to_numpy()) + means)


def _decaying_peak(distance: ndarray) -> ndarray:
    """Return the running maximum (W,) of distances that each decay geometrically with age."""
    # In logs the decay is a straight line, so a plain running maximum does this with no loop.
    log_decay = np.arange(len(distance)) * np.log(_PEAK_DECAY)
    log_distance = np.log(distance.clip(1e-3, _MAX_PEAK))
    return np.asarray(np.exp(np.maximum.accumulate(log_distance - log_decay) + log_decay))


def _test_rare_events(
    values: ndarray, periods: Sequence[int], usual: TrailingQuantiles
) -> tuple[ndarray, ndarray]:
    """Return the value of one event (W,), and the surprise (W,) at the latest counts, in nats.

    The surprise is minus the log of the smallest tail probability of the sums of recent counts.
    Both are NaN at steps whose reference period does not hold counts of a rare event.
    """
    event_unit = np.full(len(usual.block_of_step), np.nan)
    surprise = np.full(len(usual.block_of_step), np.nan)
    for block, stop in enumerate(usual.reference_stops):
        first = max(stop - REFERENCE_STEPS, 0)
        event_model = EventModel.fit(values[first:stop], periods)
        if event_model is not None:
            steps = np.flatnonzero(usual.block_of_step == block)
            event_unit[steps] = event_model.unit
            surprise[steps] = event_model.surprise(values, usual.first_step + steps, first)
    return event_unit, surprise


def _expected_band(
    values: ndarray, comparison: Comparison, event_unit: ndarray, usual: TrailingQuantiles
) -> tuple[ndarray, ndarray, ndarray]:
    """Return the expected value (W,), and the lower and upper edges (W,) of the band around it.

    The band has room for one rare event. It stays at or above 0 unless the reference period holds a
    negative value.
    """
    half_width = np.fmax(_BAND_HALF_WIDTH * comparison.spread, event_unit)
    lowest = np.where(usual.quantile(values, 0.0) >= 0, 0, -np.inf)
    return (
        np.maximum(comparison.expected, lowest),
        np.maximum(comparison.expected - half_width, lowest),
        np.maximum(comparison.expected + half_width, lowest),
    )
