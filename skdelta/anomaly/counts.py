"""Test whether the latest counts of a rare event fit the event's usual rate.

Where nearly every value is 0, any event lies far from the median, so a distance says little. A scan
statistic is used instead. The counts are summed over each of several windows that end at the step,
and the smallest tail probability of those sums is the result.

The sums are Poisson with a gamma-distributed rate, which makes them negative binomial. The rate may
follow a season. Where events come in groups, the counts are first divided by a dispersion, as in a
quasi-Poisson model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.ndimage import uniform_filter1d
from scipy.special import betainc

# Counts are summed over these numbers of steps, to show anything from one large count to a raised
# rate.
_WINDOWS = np.array([1, 2, 4, 8, 16, 32, 64])
# An event is rare if at least this share of the values are 0.
_MIN_ZERO_SHARE = 0.3
# It takes this many onsets to measure the usual size of an event. With fewer, an earlier incident
# would pass for that size.
_MIN_ONSETS = 4
# Values that are usually larger than this are amounts, whose size says more than their number.
_MAX_USUAL_COUNT = 10
# A count beyond this many times the usual one was an incident, and is clipped in the fit.
_OUTLIER_FACTOR = 3.0
# The dispersion is raised to this power. Groups vary in size, so their tail is longer than their
# variance implies.
_DISPERSION_POWER = 1.5
# A count may be this far from a whole number, to allow for rounding.
_WHOLE_TOLERANCE = 1e-4


class EventModel(NamedTuple):
    """A seasonal Poisson model of the counts of a rare event."""

    unit: float  # The value of one event.
    dispersion: float  # The number of events that count as one. It is 1 if they come singly.
    rates: ndarray  # (period,) The expected events per step, at each phase of the season.
    n_events: ndarray  # (period,) The events on which each rate rests: its gamma shape parameter.

    @classmethod
    def fit(cls, past: ndarray, periods: Sequence[int]) -> "EventModel | None":
        """Fit the model to values (T,), or return None if they are not counts of a rare event."""
        is_observed = ~np.isnan(past)
        values = past[is_observed]
        if not values.any() or values.min() < 0 or np.mean(values == 0) < _MIN_ZERO_SHARE:
            return None

        # Sizes are read where an event follows a 0, so that a long incident counts only once.
        follows_zero = np.append(True, values[:-1] == 0)
        onsets = values[(values > 0) & follows_zero]
        has_sizes = len(onsets) >= _MIN_ONSETS
        smallest = values[values > 0].min()
        unit = smallest if has_sizes and _is_whole(values / smallest) else 1.0
        sizes = onsets / unit if has_sizes else np.ones(1)
        usual_count = np.quantile(sizes, 0.75)
        if not _is_whole(values / unit) or usual_count > _MAX_USUAL_COUNT:
            return None

        sizes = sizes.clip(max=_OUTLIER_FACTOR * usual_count)
        counts = (values / unit).clip(max=_OUTLIER_FACTOR * usual_count)
        variance_to_mean = np.square(sizes).sum() / sizes.sum() - counts.mean()
        dispersion = max(variance_to_mean, 1.0) ** _DISPERSION_POWER
        rates, n_events = _seasonal_rates(counts / dispersion, np.flatnonzero(is_observed), periods)
        return cls(float(unit), float(dispersion), rates, n_events)

    def surprise(self, values: ndarray, steps: ndarray, first_fitted: int) -> ndarray:
        """Return minus the log of the smallest tail probability (W,) at each of the steps (W,).

        Both tails of every window are tested. ``steps`` are positions in ``values`` (T,), and
        ``first_fitted`` is the position at which the data of ``fit`` began, which sets the phase.
        A negative count is infinitely surprising.
        """
        # Each row runs back in time from one of the steps.
        positions = steps[:, None] - np.arange(_WINDOWS[-1])
        counts = np.where(positions >= 0, values[positions.clip(0)], np.nan)
        counts = counts / (self.unit * self.dispersion)
        phases = (positions - first_fitted) % len(self.rates)
        rates = np.where(np.isnan(counts), 0, self.rates[phases])
        observed = np.nancumsum(counts, axis=1)[:, _WINDOWS - 1].clip(1e-9)
        expected = np.cumsum(rates, axis=1)[:, _WINDOWS - 1]

        # The tails of a negative binomial distribution are incomplete beta functions.
        n_events = self.n_events[phases[:, :1]]
        event_probability = expected / (expected + n_events)
        upper_tail = betainc(observed, n_events, event_probability)
        lower_tail = betainc(n_events, observed + 1, 1 - event_probability)
        with np.errstate(divide="ignore"):
            nats = -np.log(np.minimum(upper_tail, lower_tail).min(axis=1))
        return np.where(counts[:, 0] < 0, np.inf, nats)


def _is_whole(counts: ndarray) -> bool:
    return bool((np.abs(counts - counts.round()) < _WHOLE_TOLERANCE).all())


def _seasonal_rates(
    counts: ndarray, steps: ndarray, periods: Sequence[int]
) -> tuple[ndarray, ndarray]:
    """Choose the season that best predicts the counts at the steps, and estimate its rates.

    Return the rate at each phase, and the number of events behind it, both of shape (period,). Each
    rate is shrunk towards the mean by a prior of one event. The candidates are compared by their
    leave-one-out Poisson likelihood, and include a period of 1, which is no season.
    """
    mean_rate = counts.mean()
    candidates = []
    for period in sorted({1, *periods}):
        phases = steps % period
        events_by_phase = np.bincount(phases, counts, period)
        steps_by_phase = np.bincount(phases, minlength=period)
        by_phase = np.array([events_by_phase, steps_by_phase])

        # Neighbouring phases may pool their events, over an odd width near a twelfth of the period.
        pooled_width = 2 * (period // 24) + 1
        for width in sorted({1, pooled_width}):
            n_events, exposure = width * uniform_filter1d(by_phase, width, mode="wrap")
            n_events = n_events + 1
            exposure = exposure + 1 / mean_rate
            left_out_rates = (n_events[phases] - counts) / (exposure[phases] - 1)
            log_likelihood = (counts * np.log(left_out_rates) - left_out_rates).sum()
            candidates.append((log_likelihood, n_events / exposure, n_events))
    _, rates, n_events = max(candidates, key=lambda candidate: candidate[0])
    return rates, n_events
