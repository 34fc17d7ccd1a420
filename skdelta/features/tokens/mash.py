"""Encode series as MASH tokens, which are quantised differences that decode to within half a bin.

MASH (multi-stage noise shaping) is a cascade of k sigma-delta modulators. Each passes its rounding
error on, so that errors do not pile up when the differences are summed again. The cascade's output
equals the k-th differences of the series after rounding to a lattice, so that is what is computed
here, exactly and with no loop:

    token = diff(round((value - first value) / bin width), k) + vocab_size / 2

With a lag above 1 the differences are seasonal, and each phase of the lag is a separate subseries.
Differences skip the values that a subseries is missing. Its first k values have no difference, and
are called its start values.

In shapes, T counts the steps, R the independent columns, H the steps ahead, and P the paths.
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from skdelta.features.tokens.saturation import clip_and_carry
from skdelta.networks.base import MISSING_TOKEN

# Whole numbers up to this size are exact in float64.
_LARGEST_EXACT = 2.0**52


@dataclass(frozen=True)
class Mash:
    """The settings of a MASH code, and its arithmetic on arrays."""

    vocab_size: int  # The number of tokens. One of them stands for a missing value.
    order: int  # The number of times that the series is differenced, k.
    lag: int  # The number of steps that a difference spans.

    @property
    def zero(self) -> int:
        """Return the token of a difference of 0, which the start values get too."""
        return self.vocab_size // 2

    @property
    def has_headroom(self) -> bool:
        """Say whether there are tokens to spare for the rounding errors, which span 2**k bins."""
        return self.order <= 1 or self.vocab_size > 2**self.order + 2

    @property
    def no_headroom_warning(self) -> str:
        """Return the text of the warning for a vocabulary with no headroom."""
        return (
            f"vocab_size={self.vocab_size} leaves no headroom at order {self.order}, so only the "
            "first-order error is carried and the half-bin bound is lost. "
            f"Use a vocab_size above {2**self.order + 2}, or a lower order."
        )

    def domain(self, values: ndarray) -> ndarray:
        """Return the largest absolute difference (R,) in each column of the values (T, R)."""
        return np.fmax.reduce(np.abs(self.differences(values)), axis=0, initial=0)

    def bin_width(self, domain: ndarray) -> ndarray:
        """Return the narrowest bins at which every difference within the domain has a token."""
        headroom = 2**self.order if self.order >= 2 and self.has_headroom else 0
        return 2 * domain / (self.vocab_size - 2 - headroom)

    def differences(self, values: ndarray) -> ndarray:
        """Return the unrounded differences (T, R), with NaN at missing values and start values."""
        subseries = _Subseries(values, self.lag)
        at_starts = np.full_like(subseries.values[: self.order], np.nan)
        return subseries.unfold(np.vstack([at_starts, np.diff(subseries.values, self.order, 0)]))

    def starts(self, values: ndarray) -> ndarray:
        """Return the start values among the values (T, R), with NaN in place of all the others."""
        n_observed = _fold_by_phase(~np.isnan(values), self.lag, False).cumsum(axis=0)
        is_start = (n_observed <= self.order).reshape(-1, values.shape[1])[: len(values)]
        return np.where(is_start, values, np.nan)

    def encode(self, values: ndarray, width: ndarray) -> tuple[ndarray, bool]:
        """Turn values (T, R) into tokens (T, R), with bins of the given widths (R,).

        Also return whether any token saturated, which leaves a value over half a bin off.
        """
        subseries = _Subseries(values, self.lag)
        steps, has_saturated = self._quantised_differences(subseries.values, width)

        tokens = np.empty(subseries.values.shape, np.int64)
        tokens[: self.order] = self.zero
        with np.errstate(invalid="ignore"):  # NaN steps are padding, or are replaced below.
            np.add(steps, self.zero, out=tokens[self.order :], casting="unsafe")
        tokens = subseries.unfold(tokens)
        if subseries.has_gaps:
            tokens = np.where(np.isnan(values), MISSING_TOKEN, tokens)
        return tokens, has_saturated

    def _quantised_differences(self, folded: ndarray, width: ndarray) -> tuple[ndarray, bool]:
        """Return the k-th differences of subseries in whole bins, and whether any saturated."""
        limit = self.zero - 1
        # With no headroom, all differences but the last are taken before rounding.
        shaping_order = self.order if self.has_headroom else 1

        def in_bins() -> ndarray:
            unrounded = np.diff(folded, self.order - shaping_order, axis=0)
            origin = unrounded[:1] if shaping_order else 0
            unrounded = unrounded - origin
            return np.divide(unrounded, np.tile(width, self.lag), out=unrounded)

        # The work is done in place, since fresh memory costs more than the arithmetic.
        steps = _round_in_place(in_bins())
        for _ in range(shaping_order):
            steps = np.subtract(steps[1:], steps[:-1], out=steps[:-1])
        if not ((steps > limit).any() or (steps < -limit).any()):
            return steps, False

        if shaping_order:
            shortfall = clip_and_carry(steps, shaping_order, limit)
        else:
            shortfall = steps - steps.clip(-limit, limit)
            steps -= shortfall
        # A tie that rounds the wrong way is clipped too, but stays within half a bin.
        unrounded = in_bins()[shaping_order:]
        rounding_error = unrounded - _round_in_place(unrounded.copy())
        return steps, bool((np.abs(rounding_error + shortfall) > 0.501).any())

    def decode(self, tokens: ndarray, starts: ndarray, width: ndarray) -> ndarray:
        """Turn tokens (T, R) into values (T, R), given the start values and the bin widths (R,).

        ``starts`` is laid out as the method of that name returns it. The tokens may be fractional,
        as forecasts of them are.
        """
        steps = _Subseries(np.where(tokens == MISSING_TOKEN, np.nan, tokens - self.zero), self.lag)
        width = np.tile(width, self.lag)
        if not self.order:
            return steps.unfold(steps.values * width)

        start_values = _Subseries(starts, self.lag).values[: self.order]
        origin = start_values[:1]
        start_bins = (start_values - origin) / width
        if self.has_headroom:
            start_bins = np.floor(start_bins + 0.5)
        bins = np.vstack([start_bins, _integrate(start_bins, steps.values[self.order :])])
        return steps.unfold((origin + bins * width)[: len(steps.values)])

    def extend(self, past: ndarray, steps: ndarray) -> ndarray:
        """Return the values (H, R, P) that follow ``past`` (T, R) with differences ``steps``.

        A subseries with fewer than k values repeats its earliest, and one with none starts from 0.
        """
        if not self.order:
            return steps
        # The past is padded at the front, so that the first step ahead has phase 0.
        padding = np.full((-len(past) % self.lag, past.shape[1]), np.nan)
        folded_past = _Subseries(np.vstack([padding, past]), self.lag).values
        n_observed = (~np.isnan(folded_past)).sum(axis=0)
        last_positions = (n_observed + np.arange(-self.order, 0)[:, None]).clip(0)
        last_values = np.nan_to_num(np.take_along_axis(folded_past, last_positions, axis=0))

        whole_seasons = np.pad(steps, ((0, -len(steps) % self.lag), (0, 0), (0, 0)))
        folded_steps = whole_seasons.reshape(-1, last_values.shape[1], steps.shape[2])
        values = _integrate(last_values[..., None], folded_steps)
        return values.reshape(whole_seasons.shape)[: len(steps)]


class _Subseries:
    """Values (T, R) rearranged so that plain differences are seasonal and skip missing values.

    The attribute ``values`` (seasons, lag * R) has a column for each phase of each original column.
    Within a column, the missing values are moved to the end.
    """

    def __init__(self, values: ndarray, lag: int) -> None:
        self.original_shape = values.shape
        self.has_gaps = bool(np.isnan(values).any())
        self.values = _fold_by_phase(values, lag, np.nan)
        # Sorting is slow, and only a column with a value after a missing one needs it.
        self.moved_columns = np.zeros(0, int)
        if self.has_gaps:
            is_missing = np.isnan(self.values)
            self.moved_columns = np.flatnonzero((is_missing[:-1] & ~is_missing[1:]).any(axis=0))
        if len(self.moved_columns):
            moved = self.moved_columns
            self.original_rows = np.argsort(is_missing[:, moved], axis=0, kind="stable")
            self.values = self.values.copy()
            self.values[:, moved] = self.values[self.original_rows, moved]

    def unfold(self, folded: ndarray) -> ndarray:
        """Put an array that is laid out like ``values`` back into the original layout (T, R)."""
        if len(self.moved_columns):
            packed = folded[:, self.moved_columns]
            folded = folded.copy()
            folded[self.original_rows, self.moved_columns] = packed
        n_steps, n_columns = self.original_shape
        return folded.reshape(-1, n_columns)[:n_steps]


def _fold_by_phase(values: ndarray, lag: int, fill: float) -> ndarray:
    """Reshape values (T, R) to (seasons, lag * R), and pad the last season with ``fill``."""
    n_padded = -len(values) % lag
    if n_padded:
        values = np.vstack([values, np.full((n_padded, values.shape[1]), fill, values.dtype)])
    return values.reshape(len(values) // lag, lag * values.shape[1])


def _round_in_place(bins: ndarray) -> ndarray:
    """Round to whole numbers in place. Halves go up, as they do in the cascade."""
    bins += 0.5
    return np.floor(bins, out=bins).clip(-_LARGEST_EXACT, _LARGEST_EXACT, out=bins)


def _integrate(last_values: ndarray, steps: ndarray) -> ndarray:
    """Return the values (H, ...) that follow k ``last_values``, given their k-th differences."""
    for order in reversed(range(len(last_values))):
        steps = np.diff(last_values, order, axis=0)[-1] + steps.cumsum(axis=0)
    return steps
