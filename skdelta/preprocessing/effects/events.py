"""Find the days that stand out each time they come round, such as pay days or Easter Monday.

An *event* is a rule that picks days; ``dates`` defines thousands of them. The search is a
greedy selection by leave-one-out cross-validation:

1. Score each day's residual against the running median of the days nearby.
2. An event's gain is how far the mean of its other occurrences lowers each occurrence's squared
   score, less a penalty for the number of events tried. So what happened once gains nothing.
3. Take the event with the largest gain, set its days' scores to 0, and repeat.

Shapes: R series and E events.
"""

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import sparse
from scipy.ndimage import median_filter

from skdelta.preprocessing.effects.dates import NO_EVENT, Dates

_MOST_EVENTS = 48  # two dozen holidays, and the days beside them
_WINDOW_DAYS = 29  # of the running median; weekly data use a quarter as many rows
_DEGREES_OF_FREEDOM = 4.0  # so that a huge residual counts for little more than a large one
_MARGIN = 4.0  # of squared scores, beyond what the best of so many events gains by chance
_LEAST_RIVALS = 30  # an event is penalised as if its kind had at least this many


def recurring_events(dates: Dates, residuals: ndarray) -> list[tuple[str, int]]:
    """List the kind and code of each event that recurs in the residuals, the strongest first.

    ``residuals`` (R, stamps) are at the dates' stamps, with NaN where there is none.
    """
    days, first_stamps, day_of_stamp = np.unique(dates.day, return_index=True, return_inverse=True)
    if not dates.kinds or len(days) < _WINDOW_DAYS:
        return []
    if len(days) < len(day_of_stamp):
        residuals = pd.DataFrame(residuals.T).groupby(day_of_stamp).mean().to_numpy().T
    width = _WINDOW_DAYS if dates.is_daily_or_finer else _WINDOW_DAYS // 4
    scores, is_scored = _day_scores(residuals, width)

    events, falls_on, n_of_kind = list_events(dates, first_stamps)
    events_by_day = falls_on.T.tocsr()
    # The best of n tests gains about 2 log(n) by chance, among events of a kind and among series.
    penalties = 2 * np.log(np.maximum(n_of_kind, _LEAST_RIVALS)) + 2 * np.log(len(scores)) + _MARGIN
    # These are (E, R), and sum over each event's occurrences in each series.
    counts = falls_on @ is_scored.T
    totals = falls_on @ scores.T
    squares = falls_on @ scores.T**2
    gains = _gains(counts, totals, squares, penalties)

    chosen: list[tuple[str, int]] = []
    while len(chosen) < _MOST_EVENTS and gains.max() > 0:
        best = int(gains.argmax())
        chosen.append(events[best])
        explained_days = falls_on[[best]].indices
        scores[:, explained_days] = 0
        # Only the events that share a day with the chosen one need their gains computed again.
        rivals = np.unique(events_by_day[explained_days].indices)
        days_of_rivals = falls_on[rivals]
        totals = days_of_rivals @ scores.T
        squares = days_of_rivals @ scores.T**2
        gains[rivals] = _gains(counts[rivals], totals, squares, penalties[rivals])
    return chosen


def _gains(counts: ndarray, totals: ndarray, squares: ndarray, penalties: ndarray) -> ndarray:
    """Return each event's penalised leave-one-out gain (E,), summed over the series that gain.

    The first three arguments (E, R) are the number, sum and sum of squares of its days' scores.
    """
    inflation = np.where(counts > 1, (counts / np.maximum(counts - 1, 1)) ** 2, np.nan)
    left_out_squares = inflation * (squares - totals**2 / np.maximum(counts, 1))
    gains = np.nan_to_num(squares - left_out_squares) - penalties[:, None]
    return np.asarray(gains.clip(0).sum(axis=1))


def _day_scores(residuals: ndarray, width: int) -> tuple[ndarray, ndarray]:
    """Return robust z-scores of daily residuals (R, days), and 1 or 0 for whether a day has one.

    With several series, their combined score is appended as a further row, since an event may be
    too weak to show in any one of them.
    """
    scores = np.full(residuals.shape, np.nan)
    for series_scores, values in zip(scores, residuals, strict=True):
        is_known = ~np.isnan(values)
        if is_known.sum() >= width:
            deviations = values[is_known] - median_filter(values[is_known], width, mode="reflect")
            sizes = np.abs(deviations)
            overall_std = np.quantile(sizes, 0.68) + 0.1 * sizes.mean() + 1e-9
            local_std = 1.5 * median_filter(sizes, 2 * width + 1)
            series_scores[is_known] = deviations / np.maximum(local_std, overall_std)
    is_scored = ~np.isnan(scores)
    # This pulls in the tails, so that scores with a t distribution become roughly normal.
    squares = _DEGREES_OF_FREEDOM * np.log1p(scores**2 / _DEGREES_OF_FREEDOM)
    scores = np.nan_to_num(np.sign(scores) * np.sqrt(squares))
    if len(scores) > 1:
        combined = scores.sum(axis=0) / np.sqrt(np.maximum(is_scored.sum(axis=0), 1))
        scores = np.vstack([scores, combined / max(combined.std(), 1)])
        is_scored = np.vstack([is_scored, is_scored.any(axis=0)])
    return scores, is_scored.astype(float)


def list_events(dates: Dates, rows: ndarray) -> tuple[list, sparse.csr_array, ndarray]:
    """List the kind and code of each event that falls on some of the dates' ``rows``.

    Also return a matrix (E, rows) with 1 where an event falls on a row, and how many events (E,)
    there are of each one's kind.
    """
    events, matrices, n_of_kind = [], [], []
    for kind in dates.kinds:
        codes = dates.codes(kind)[rows]
        occurs = codes != NO_EVENT
        row_of_occurrence = np.nonzero(occurs)[0]
        distinct_codes, event_of_occurrence = np.unique(codes[occurs], return_inverse=True)
        n_events = len(distinct_codes)
        entries = np.ones(len(row_of_occurrence)), (event_of_occurrence, row_of_occurrence)
        matrices.append(sparse.csr_array(entries, (n_events, len(rows))))
        events += [(kind, code) for code in distinct_codes.tolist()]
        n_of_kind += [n_events] * n_events
    return events, sparse.vstack(matrices, format="csr"), np.array(n_of_kind)
