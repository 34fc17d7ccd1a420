"""MASH tokens: noise-shaped, quantised differences whose sums stay within half a bin.

A cascade of k sigma-delta loops emits the k-th differences of the series rounded to a lattice,
so that is what is computed here, exactly and with no loop. Arrays are (T, R): time, then any
number of independent columns. Each phase of the lag is a track of its own, and differences skip
the values that a track is missing.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy import ndarray

from skdelta.networks.base import MISSING

_EXACT = 2.0**52  # whole numbers up to here survive as float64


@dataclass(frozen=True)
class Mash:
    vocab_size: int
    order: int
    lag: int

    @property
    def zero(self) -> int:
        """The token of no difference, and of the values that start a track."""
        return self.vocab_size // 2

    @property
    def has_headroom(self) -> bool:
        return self.order <= 1 or self.vocab_size > 2**self.order + 2

    @property
    def lost_bound(self) -> str:
        return (
            f"vocab_size={self.vocab_size} leaves no headroom at order {self.order}, so only the "
            "first-order error is carried and the half-bin bound is lost. "
            f"Use a vocab_size above {2**self.order + 2}, or a lower order."
        )

    def domain(self, values: ndarray) -> ndarray:
        """(R,): the largest absolute difference."""
        return np.fmax.reduce(np.abs(self.differences(values)), axis=0, initial=0)

    def bin_width(self, domain: ndarray) -> ndarray:
        headroom = 2**self.order if self.order >= 2 and self.has_headroom else 0
        return 2 * domain / (self.vocab_size - 2 - headroom)

    def differences(self, values: ndarray) -> ndarray:
        """Before rounding. NaN where a value is missing or starts a track."""
        tracks = _Tracks(values, self.lag)
        starts = np.full_like(tracks.values[: self.order], np.nan)
        return tracks.unfold(np.vstack([starts, np.diff(tracks.values, self.order, 0)]))

    def starts(self, values: ndarray) -> ndarray:
        """The values that decoding starts from, and NaN for all others."""
        is_early = _folded(~np.isnan(values), self.lag, False).cumsum(axis=0) <= self.order
        return np.where(is_early.reshape(-1, values.shape[1])[: len(values)], values, np.nan)

    def encode(self, values: ndarray, width: ndarray) -> tuple[ndarray, bool]:
        """Tokens, and whether any had to saturate. ``width`` is (R,)."""
        tracks, limit = _Tracks(values, self.lag), self.zero - 1
        order = self.order if self.has_headroom else 1

        def in_bins() -> ndarray:
            exact = np.diff(tracks.values, self.order - order, axis=0)
            exact = exact - (exact[:1] if order else 0)
            return np.divide(exact, np.tile(width, self.lag), out=exact)

        steps = _round_in_place(in_bins())
        for _ in range(order):  # in place, since fresh memory costs more than the arithmetic
            steps = np.subtract(steps[1:], steps[:-1], out=steps[:-1])
        saturated = False
        if (steps > limit).any() or (steps < -limit).any():
            if order:
                shortfall = _carry(steps, order, limit)
            else:
                shortfall = steps - steps.clip(-limit, limit)
                steps -= shortfall
            # A tie that rounds the wrong way is carried too, but stays within half a bin.
            unrounded = in_bins()[order:]
            rounding = unrounded - _round_in_place(unrounded.copy())
            saturated = bool((np.abs(rounding + shortfall) > 0.501).any())

        tokens = np.empty(tracks.values.shape, np.int64)
        tokens[: self.order] = self.zero
        with np.errstate(invalid="ignore"):  # NaN steps are padding, or are replaced below
            np.add(steps, self.zero, out=tokens[self.order :], casting="unsafe")
        tokens = tracks.unfold(tokens)
        return np.where(np.isnan(values), MISSING, tokens) if tracks.has_gaps else tokens, saturated

    def decode(self, tokens: ndarray, starts: ndarray, width: ndarray) -> ndarray:
        """Undo ``encode``, given ``starts``. Tokens may be fractional, as forecasts are."""
        tracks = _Tracks(np.where(tokens == MISSING, np.nan, tokens - self.zero), self.lag)
        width = np.tile(width, self.lag)
        if not self.order:
            return tracks.unfold(tracks.values * width)
        first = _Tracks(starts, self.lag).values[: self.order]
        lattice = (first - first[:1]) / width
        lattice = np.floor(lattice + 0.5) if self.has_headroom else lattice
        lattice = np.vstack([lattice, _sum_up(lattice, tracks.values[self.order :])])
        return tracks.unfold((first[:1] + lattice * width)[: len(tracks.values)])

    def extend(self, past: ndarray, steps: ndarray) -> ndarray:
        """(H, R, P): the values that follow ``past`` if their differences are ``steps``.

        A track with too few values goes on from the latest one it has, or else from 0.
        """
        if not self.order:
            return steps
        spare = np.full((-len(past) % self.lag, past.shape[1]), np.nan)
        tracks = _Tracks(np.vstack([spare, past]), self.lag).values
        picks = (~np.isnan(tracks)).sum(axis=0) + np.arange(-self.order, 0)[:, None]
        last = np.nan_to_num(np.take_along_axis(tracks, picks.clip(0), axis=0))
        padded = np.pad(steps, ((0, -len(steps) % self.lag), (0, 0), (0, 0)))
        values = _sum_up(last[..., None], padded.reshape(-1, last.shape[1], steps.shape[2]))
        return values.reshape(padded.shape)[: len(steps)]


class _Tracks:
    """Values with a column for each phase, and the missing ones moved to the end."""

    def __init__(self, values: ndarray, lag: int) -> None:
        self.shape, self.has_gaps = values.shape, bool(np.isnan(values).any())
        self.values = _folded(values, lag, np.nan)
        # Sorting is slow, and only a track with a value after a missing one needs it.
        self.unsorted = np.zeros(0, int)
        if self.has_gaps:
            is_missing = np.isnan(self.values)
            self.unsorted = np.flatnonzero((is_missing[:-1] & ~is_missing[1:]).any(axis=0))
        if len(self.unsorted):
            self.places = np.argsort(is_missing[:, self.unsorted], axis=0, kind="stable")
            self.values = self.values.copy()
            self.values[:, self.unsorted] = self.values[self.places, self.unsorted]

    def unfold(self, folded: ndarray) -> ndarray:
        if len(self.unsorted):
            packed, folded = folded[:, self.unsorted], folded.copy()
            folded[self.places, self.unsorted] = packed
        return folded.reshape(-1, self.shape[1])[: self.shape[0]]


def _folded(values: ndarray, lag: int, fill: float) -> ndarray:
    """(T, R) as (seasons, lag * R), with the last season filled up."""
    if spare := -len(values) % lag:
        values = np.vstack([values, np.full((spare, values.shape[1]), fill, values.dtype)])
    return values.reshape(len(values) // lag, lag * values.shape[1])


def _round_in_place(bins: ndarray) -> ndarray:
    """Halves go up, as in the cascade."""
    bins += 0.5
    return np.floor(bins, out=bins).clip(-_EXACT, _EXACT, out=bins)


def _sum_up(last: ndarray, steps: ndarray) -> ndarray:
    """What follows the k values ``last``, given its k-th differences."""
    for order in reversed(range(len(last))):
        steps = np.diff(last, order, axis=0)[-1] + steps.cumsum(axis=0)
    return steps


def _carry(steps: ndarray, order: int, limit: int) -> ndarray:
    """Clip the steps in place and pay the excess back later. Returns what is owed at each."""
    owed = np.zeros_like(steps)
    debt = np.zeros((order, steps.shape[1]))  # what is owed, then its successive differences
    t = 0
    for first in np.flatnonzero((np.abs(steps) > limit).any(axis=1)).tolist():
        t = max(t, first)
        while t < len(steps) and (t == first or debt.any()):
            paid = (steps[t] + _repayment(debt, limit)).clip(-limit, limit)
            debt = debt[::-1].cumsum(axis=0)[::-1] + (steps[t] - paid)
            debt[:, np.isnan(paid)] = 0  # the track has ended
            steps[t], owed[t] = paid, debt[0]
            t += 1
    return owed


def _repayment(debt: ndarray, limit: int) -> ndarray:
    """The first instalment of the shortest plan that fits the vocabulary.

    Above order 1, paying all that fits at once would overshoot further and further.
    """
    if len(debt) == 1:
        return debt[0]
    instalments = _plans(len(debt)) @ debt
    fits = np.abs(instalments).max(axis=1) <= max(limit / 2, min(2 ** len(debt), limit))
    fits[-1] = True
    return np.rint(instalments[fits.argmax(axis=0), 0, np.arange(debt.shape[1])])


@cache
def _plans(order: int) -> ndarray:
    """(plans, 16, order): from a debt to some of the least instalments that clear it in n steps."""
    plans = []
    for n in np.unique(np.geomspace(order, 2**16, 80).round().astype(int)):
        # The effect on each final difference of one unit, by how many steps ago it was paid.
        effects = [np.ones(n)]
        for _ in range(order - 1):
            effects.insert(0, effects[0].cumsum())
        effect = np.stack(effects)[:, ::-1]
        drift = np.linalg.matrix_power(np.triu(np.ones((order, order))), n)
        scale = effect[:, :1]
        plan = np.linalg.pinv(effect / scale) @ (drift / scale)
        plans.append(plan[np.linspace(0, n - 1, 16).round().astype(int)])
    return np.stack(plans)
