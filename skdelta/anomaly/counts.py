"""How surprising the latest counts of a rare event are, if events come at their usual rate.

Where nearly every value is 0, any event lies far from the median, so a distance says little. This
is a scan statistic instead: the tail probability of the sum over each of several windows, under a
Poisson law whose rate is uncertain (a negative binomial), allowing for events that come in groups.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.ndimage import uniform_filter1d
from scipy.special import betainc

_WINDOWS = np.array([1, 2, 4, 8, 16, 32, 64])  # steps: from one large count to a raised rate
_LEAST_ZERO_SHARE = 0.3
_FEWEST_ONSETS = 4  # with fewer, an earlier incident would pass for the usual size of an event
_LARGEST_USUAL_COUNT = 10  # larger values are amounts, whose size says more than their number
_OUTLYING = 3.0  # times the usual count; what lies beyond was an incident, and is clipped
_GROUP_TAIL = 1.5  # groups vary in size, so their tail is longer than their variance implies
_ROUNDING = 1e-4  # events


class EventLaw(NamedTuple):
    unit: float  # the value of one event
    dispersion: float  # events that count as one: 1 if they come singly, and more if in groups
    rates: ndarray  # (period,) events a step, at each phase of the season
    n_events: ndarray  # (period,) on which each rate rests

    @classmethod
    def fit(cls, past: ndarray, periods: Sequence[int]) -> "EventLaw | None":
        """The law of the values (T,), or None if they are not counts of a rare event."""
        is_known = ~np.isnan(past)
        values = past[is_known]
        if not values.any() or values.min() < 0 or np.mean(values == 0) < _LEAST_ZERO_SHARE:
            return None
        # Sizes are read where an event follows a 0, so that a long incident counts only once.
        onsets = values[(values > 0) & np.append(True, values[:-1] == 0)]
        has_sizes = len(onsets) >= _FEWEST_ONSETS
        smallest = values[values > 0].min()
        unit = smallest if has_sizes and _is_whole(values / smallest) else 1.0
        sizes = onsets / unit if has_sizes else np.ones(1)
        usual_count = np.quantile(sizes, 0.75)
        if not _is_whole(values / unit) or usual_count > _LARGEST_USUAL_COUNT:
            return None

        sizes = sizes.clip(max=_OUTLYING * usual_count)
        counts = (values / unit).clip(max=_OUTLYING * usual_count)
        dispersion = max(np.square(sizes).sum() / sizes.sum() - counts.mean(), 1.0) ** _GROUP_TAIL
        rates, n_events = _seasonal_rates(counts / dispersion, np.flatnonzero(is_known), periods)
        return cls(float(unit), float(dispersion), rates, n_events)

    def surprise(self, values: ndarray, steps: ndarray, first_fitted: int) -> ndarray:
        """Minus the log of the smallest tail probability of the windows that end at each step.

        ``steps`` and ``first_fitted``, where the law's own past began, are places in ``values``.
        """
        places = steps[:, None] - np.arange(_WINDOWS[-1])
        counts = np.where(places >= 0, values[places.clip(0)], np.nan)
        counts = counts / (self.unit * self.dispersion)
        phases = (places - first_fitted) % len(self.rates)
        rates = np.where(np.isnan(counts), 0, self.rates[phases])
        observed = np.nancumsum(counts, axis=1)[:, _WINDOWS - 1].clip(1e-9)
        expected = np.cumsum(rates, axis=1)[:, _WINDOWS - 1]

        n_events = self.n_events[phases[:, :1]]
        odds = expected / (expected + n_events)
        at_least = betainc(observed, n_events, odds)
        at_most = betainc(n_events, observed + 1, 1 - odds)
        with np.errstate(divide="ignore"):
            nats = -np.log(np.minimum(at_least, at_most).min(axis=1))
        return np.where(counts[:, 0] < 0, np.inf, nats)


def _is_whole(counts: ndarray) -> bool:
    return bool((np.abs(counts - counts.round()) < _ROUNDING).all())


def _seasonal_rates(
    counts: ndarray, steps: ndarray, periods: Sequence[int]
) -> tuple[ndarray, ndarray]:
    """Rates by phase, and the events behind each, for the season that predicts the counts best.

    Each rate is shrunk towards the mean by one event, and is judged by its leave-one-out Poisson
    likelihood. A period of 1 is no season.
    """
    mean, candidates = counts.mean(), []
    for period in sorted({1, *periods}):
        phases = steps % period
        by_phase = np.array([np.bincount(phases, x, period) for x in (counts, 1 + 0 * counts)])
        for width in sorted({1, period // 12 | 1}):  # neighbouring phases may share their events
            n_events, exposure = width * uniform_filter1d(by_phase, width, mode="wrap")
            n_events, exposure = n_events + 1, exposure + 1 / mean
            without_own = (n_events[phases] - counts) / (exposure[phases] - 1)
            likelihood = (counts * np.log(without_own) - without_own).sum()
            candidates.append((likelihood, n_events / exposure, n_events))
    _, rates, n_events = max(candidates, key=lambda candidate: candidate[0])
    return rates, n_events
