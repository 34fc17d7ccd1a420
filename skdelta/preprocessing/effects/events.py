"""Find the days that stand out each time they come round."""

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import sparse
from scipy.ndimage import median_filter

from skdelta.preprocessing.effects.dates import NOWHERE, Dates

_MOST_EVENTS = 48  # two dozen holidays, and the days beside them
_NEARBY = 29  # days, or a quarter as many weeks, whose median a day is compared with
_TAILS = 4.0  # degrees of freedom: a huge residual counts for little more than a large one
_MARGIN = 4.0  # of squared scores, beyond what the best of so many events gains by chance


def recurring_events(dates: Dates, residuals: ndarray) -> list[tuple[str, int]]:
    """For residuals (R, stamps), NaN where there is none.

    An event counts by how well its other occurrences foretell each one, so what happened once
    counts for nothing. The best is taken first, and its days are then spent.
    """
    days, firsts, which = np.unique(dates.day, return_index=True, return_inverse=True)
    if not dates.kinds or len(days) < _NEARBY:
        return []
    if len(days) < len(which):
        residuals = pd.DataFrame(residuals.T).groupby(which).mean().to_numpy().T
    scores, seen = _scores(residuals, _NEARBY if dates.is_daily_or_finer else _NEARBY // 4)
    events, falls_on, n_alike = list_events(dates, firsts)
    costs = 2 * np.log(np.maximum(n_alike, 30))  # what the best of a kind gains by chance
    costs = costs + 2 * np.log(len(scores)) + _MARGIN
    counts = falls_on @ seen.T
    found: list[tuple[str, int]] = []
    totals, squares = falls_on @ scores.T, falls_on @ scores.T**2
    inflation = np.where(counts > 1, (counts / np.maximum(counts - 1, 1)) ** 2, np.nan)
    by_day = falls_on.T.tocsr()

    def gains(some: ndarray | slice) -> ndarray:
        left = inflation[some] * (squares[some] - totals[some] ** 2 / np.maximum(counts[some], 1))
        excess = np.nan_to_num(squares[some] - left) - costs[some, None]
        return np.asarray(excess.clip(0).sum(axis=1))

    gain = gains(np.s_[:])
    while len(found) < _MOST_EVENTS and gain[best := int(gain.argmax())] > 0:
        found.append(events[best])
        spent = falls_on[[best]].indices
        touched = np.unique(by_day[spent].indices)
        scores[:, spent], part = 0, falls_on[touched]
        totals[touched], squares[touched] = part @ scores.T, part @ scores.T**2
        gain[touched] = gains(touched)
    return found


def _scores(residuals: ndarray, width: int) -> tuple[ndarray, ndarray]:
    """How far each day stands out from those nearby, as if normal. A panel's mean is a track."""
    scores = np.full(residuals.shape, np.nan)
    for row, values in zip(scores, residuals, strict=True):
        if (known := ~np.isnan(values)).sum() >= width:
            gaps = values[known] - median_filter(values[known], width, mode="reflect")
            sizes = np.abs(gaps)
            usual = np.quantile(sizes, 0.68) + 0.1 * sizes.mean() + 1e-9
            row[known] = gaps / np.maximum(1.5 * median_filter(sizes, 2 * width + 1), usual)
    seen = ~np.isnan(scores)
    scores = np.nan_to_num(np.sign(scores) * np.sqrt(_TAILS * np.log1p(scores**2 / _TAILS)))
    if len(scores) > 1:
        mean = scores.sum(axis=0) / np.sqrt(np.maximum(seen.sum(axis=0), 1))
        scores = np.vstack([scores, mean / max(mean.std(), 1)])
        seen = np.vstack([seen, seen.any(axis=0)])
    return scores, seen.astype(float)


def list_events(dates: Dates, rows: ndarray) -> tuple[list, sparse.csr_array, ndarray]:
    """List the kind and code of each event that falls on some of the dates' ``rows``.

    Also give the rows (events, rows) that each falls on, and how many events are of its kind.
    """
    events, parts, n_alike = [], [], []
    for kind in dates.kinds:
        codes = dates.codes(kind)[rows]
        days = np.nonzero(codes != NOWHERE)[0]
        distinct, which = np.unique(codes[codes != NOWHERE], return_inverse=True)
        shape = len(distinct), len(rows)
        parts.append(sparse.csr_array((np.ones(len(days)), (which, days)), shape))
        events += [(kind, code) for code in distinct.tolist()]
        n_alike += [len(distinct)] * len(distinct)
    return events, sparse.vstack(parts, format="csr"), np.array(n_alike)
