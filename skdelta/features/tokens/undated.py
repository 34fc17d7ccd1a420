"""Find where rows with no time index belong among the rows that a tokenizer has seen.

Most steps of a scikit-learn pipeline pass on arrays, so their contents are all there is to go by.
This is a substring search that accepts a match only if it is unique and unlikely to be chance. The
same search serves for values and for tokens, so that both are put in the same place.
"""

import numpy as np
from numpy import ndarray

# A match is accepted once the log of the expected number of chance matches is below minus this.
_MIN_LOG_ODDS = 10.0
# A stretch that is still ambiguous after this many rows only repeats itself, so the search stops.
_MAX_ROWS_COMPARED = 100


def find_known_rows(known: ndarray, rows: ndarray, n_updated: int) -> int | None:
    """Return the position in ``known`` (T, D) at which ``rows`` (n, D) begin, or None.

    They may be the ``n_updated`` rows of the latest update, or start at the first known row and go
    on for any length, or be an unmistakable stretch in between.
    """
    if len(rows) == n_updated and _are_equal(known[-n_updated:], rows).all():
        return len(known) - n_updated
    overlap = min(len(known), len(rows))
    if (overlap > 1 or len(known) == 1) and _are_equal(known[:overlap], rows[:overlap]).all():
        return 0
    return _find_unmistakable_stretch(known, rows)


def _find_unmistakable_stretch(known: ndarray, rows: ndarray) -> int | None:
    """Return the position of the only match of the rows, if chance does not explain it.

    A few rows of small counts, or of steady growth, would also match by chance. The probability of
    that is taken to be the product of each row's frequency among the known rows.
    """
    log_chance = 0.0
    max_log_chance = -np.log(len(known)) - _MIN_LOG_ODDS
    candidates = np.arange(len(known) - len(rows) + 1)
    for step, row in enumerate(rows[: _MAX_ROWS_COMPARED + 1]):
        candidates = candidates[_are_equal(known[candidates + step], row)]
        if not len(candidates):
            return None
        log_chance += np.log(_are_equal(known, row).mean())
        if len(candidates) == 1 and log_chance < max_log_chance:
            first = int(candidates[0])
            return first if _are_equal(known[first : first + len(rows)], rows).all() else None
    return None


def _are_equal(rows: ndarray, others: ndarray) -> ndarray:
    """Compare rows (..., D) in all their columns at once, with NaN equal to NaN."""
    return np.asarray(((rows == others) | (np.isnan(rows) & np.isnan(others))).all(axis=-1))
