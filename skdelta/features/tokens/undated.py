"""Find where rows with no time index belong among the rows that a tokenizer has seen.

Most steps of a scikit-learn pipeline pass on arrays, so their contents are all there is to go by.
The same search serves for values and for tokens, so that both are put in the same place.
"""

import numpy as np
from numpy import ndarray

_LOG_ODDS = 10.0  # by which a match among the known rows must be too good for chance
_MOST_ROWS_COMPARED = 100  # a stretch that is not unmistakable by then only repeats itself


def find_known_rows(known: ndarray, rows: ndarray, n_updated: int) -> int | None:
    """Return the position in ``known`` (T, D) at which ``rows`` (n, D) begin, if they are known.

    They may be the ``n_updated`` rows of the latest update, or start at the first known row and go
    on for any length, or be an unmistakable stretch in between.
    """
    if len(rows) == n_updated and _are_equal(known[-n_updated:], rows).all():
        return len(known) - n_updated
    overlap = min(len(known), len(rows))
    if (overlap > 1 or len(known) == 1) and _are_equal(known[:overlap], rows[:overlap]).all():
        return 0

    # A few rows of small counts, or of steady growth, would also match by chance.
    log_chance, needed = 0.0, -np.log(len(known)) - _LOG_ODDS
    positions = np.arange(len(known) - len(rows) + 1)
    for step, row in enumerate(rows):
        positions = positions[_are_equal(known[positions + step], row)]
        if not len(positions):
            return None
        log_chance += np.log(_are_equal(known, row).mean())
        if len(positions) == 1 and log_chance < needed:
            first = int(positions[0])
            return first if _are_equal(known[first : first + len(rows)], rows).all() else None
        if step == _MOST_ROWS_COMPARED:
            break
    return None


def _are_equal(rows: ndarray, others: ndarray) -> ndarray:
    return np.asarray(((rows == others) | (np.isnan(rows) & np.isnan(others))).all(axis=-1))
