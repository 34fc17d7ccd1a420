"""Search the errors of a Poisson regression for recurring dates that stand out in one series.

An event is a rule for dates, such as the 27th of each month. Each must pass two tests on the
series' daily Pearson residuals:

1. A z-test of their clipped sum, which is cheap enough for all events and series at once.
2. A rank test with a Bonferroni correction, which holds however skewed the sales are.

Shapes: R series, E events, and N days.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import sparse
from scipy.special import bdtrc

from skdelta.preprocessing.demand.poisson import PoissonRegression
from skdelta.preprocessing.demand.screening import CLEAR_EVIDENCE, IndividualTerm
from skdelta.preprocessing.effects.dates import Dates
from skdelta.preprocessing.effects.events import list_events
from skdelta.preprocessing.effects.series import SeriesBlock
from skdelta.preprocessing.effects.terms import DATES, HOLIDAYS, Term

# A residual counts for at most this many deviations, so an event must have stood out three times.
_LARGEST_RESIDUAL = 3.5
# This is the accepted chance that any event of a kind passes the rank test by accident.
_SIGNIFICANCE = 1e-4
# At most this many events are put to the rank test in one series.
_MOST_TRIALS = 12


class _Events(NamedTuple):
    """All the events that some dates could show."""

    terms: list[Term]
    falls_on: sparse.csr_array  # (E, N) It is 1 on the days of each event.
    n_alike: ndarray  # (E,) The number of events of each one's kind.
    day_of_stamp: ndarray  # The day to which each distinct time stamp belongs.

    def days_of(self, event: int) -> ndarray:
        first, stop = self.falls_on.indptr[event : event + 2]
        return np.asarray(self.falls_on.indices[first:stop])


def individual_events(
    regression: PoissonRegression, block: SeriesBlock
) -> Iterator[IndividualTerm]:
    """Yield the events, such as a pay day, on which some series has stood out each time."""
    if block.dates is None or not block.dates.kinds:
        return
    events = _all_events(block.dates)
    residuals, is_observed = _daily_residuals(regression, block, events.day_of_stamp)
    clipped = residuals.clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    clipped -= is_observed * clipped.sum(axis=0) / np.maximum(is_observed.sum(axis=0), 1)
    have_same_days = (is_observed == is_observed[:, :1]).all()
    observed_days = is_observed[:, :1] if have_same_days else is_observed
    n_days = events.falls_on @ observed_days.astype(np.float32)
    evidence = (events.falls_on @ clipped) ** 2 / np.maximum(n_days, 1)

    for series in np.flatnonzero(evidence.max(axis=0) > CLEAR_EVIDENCE):
        # Each day may be explained by one event only, and the clearest events go first.
        is_unexplained = is_observed[:, series].copy()
        for event in np.argsort(-evidence[:, series], kind="stable")[:_MOST_TRIALS]:
            days = events.days_of(event)
            days = days[is_unexplained[days]]
            total = clipped[days, series].sum()
            if total**2 <= CLEAR_EVIDENCE * len(days):
                continue
            signed = np.sign(total) * residuals[:, series]
            p_value = _rank_p_value(signed[days], signed[is_unexplained])
            if p_value * events.n_alike[event] < _SIGNIFICANCE:
                is_unexplained[days] = False
                yield IndividualTerm(
                    int(series), events.terms[event], float(evidence[event, series])
                )


def _rank_p_value(event_residuals: ndarray, all_residuals: ndarray) -> float:
    """Return the chance that an event's residuals rank as high among all residuals by accident.

    For the k-th highest of them, a binomial tail gives the chance that k or more are as high. The
    least tail is taken, over the k beyond half of their number, so one bulk order is not enough.
    """
    n_days = len(event_residuals)
    descending = np.sort(event_residuals)[::-1]
    share_as_high = 1 - np.sort(all_residuals).searchsorted(descending) / len(all_residuals)
    tails = bdtrc(np.arange(n_days), n_days, share_as_high)
    return float(tails[n_days // 2 :].min())


def _daily_residuals(
    regression: PoissonRegression, block: SeriesBlock, day_of_stamp: ndarray
) -> tuple[ndarray, ndarray]:
    """Return each day's Pearson residual (N, R), scaled to unit variance, and if it has one."""
    scores, information = regression.scores, regression.information
    n_series, n_steps = scores.shape
    n_days = int(day_of_stamp.max()) + 1
    steps_are_days = n_days == len(day_of_stamp) == n_steps
    if not steps_are_days:
        days = day_of_stamp[block.distinct_ticks.searchsorted(block.ticks)]
        cells = (np.arange(n_series)[:, None] * n_days + days).ravel()
        scores, information = (
            np.bincount(cells, by_step.ravel(), n_series * n_days).reshape(n_series, n_days)
            for by_step in (scores, information)
        )
    is_observed = information > 0
    residuals = scores / np.sqrt(information + 1e-12) * is_observed
    variance = (residuals**2).sum(axis=1) / np.maximum(is_observed.sum(axis=1), 1)
    residuals = residuals / np.sqrt(variance[:, None] + 1e-12)
    return residuals.T.astype(np.float32, order="C"), is_observed.T


@lru_cache(maxsize=2)
def _all_events(dates: Dates) -> _Events:
    """List the events of some dates. The result is cached, since blocks mostly share dates."""
    _, first_stamps, day_of_stamp = np.unique(dates.day, return_index=True, return_inverse=True)
    events, falls_on, n_alike = list_events(dates, first_stamps)
    terms = []
    for kind, code in events:
        is_holiday = kind.startswith("holiday") or kind == "Black Friday"
        terms.append(Term("event", (kind, code), HOLIDAYS if is_holiday else DATES))
    return _Events(terms, falls_on.astype(np.float32), n_alike, day_of_stamp)
