"""Apply MASH (see ``mash``) to a whole panel, with an order and a bin width for each column.

Each series is encoded apart from the others, so no difference spans two series.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from skdelta.features.tokens.mash import Mash
from skdelta.frames.panel import Panel
from skdelta.networks.base import MISSING_TOKEN

# A bin is at least this share of a column's largest value. Narrower ones would only hold the
# rounding noise of floating-point numbers.
_MIN_RELATIVE_WIDTH = 2.0**-44
# Two stretches are separate series if the difference between them is over this many domains.
_MAX_JUMP = 3.0


@dataclass(frozen=True, eq=False)
class Codec:
    """The fitted MASH code of each column of a panel."""

    mashes: list[Mash]  # The settings of each of the D columns.
    widths: ndarray  # (D,) The bin width of each column.

    @staticmethod
    def measure(mashes: list[Mash], panel: Panel) -> tuple[ndarray, ndarray]:
        """Return each column's domain (D,), or largest absolute difference, and bin width (D,)."""
        domains = np.zeros(len(mashes))
        for column, cells in _series_columns(panel):
            domains[column] = max(domains[column], mashes[column].domain(panel.values[cells])[0])

        # A column that never changes gets bins that span its own size, or 1 if it is all 0.
        sizes = np.fmax.reduce(np.abs(panel.values), axis=0, initial=0)
        spans = np.where(domains > 0, domains, np.where(sizes > 0, sizes, 1))
        widths = [mash.bin_width(span) for mash, span in zip(mashes, spans, strict=True)]
        return domains, np.maximum(widths, _MIN_RELATIVE_WIDTH * sizes)

    @property
    def n_start_rows(self) -> int:
        """Count the rows at the start of a series that are too early to have a difference."""
        return max(mash.order * mash.lag for mash in self.mashes)

    def may_follow(self, earlier: ndarray, later: ndarray) -> bool:
        """Say whether two stretches of values (T, D) join closely enough to be one series."""
        joined = np.vstack([earlier, later[: self.n_start_rows]])
        for column, (mash, width) in enumerate(zip(self.mashes, self.widths, strict=True)):
            jumps = np.abs(mash.differences(joined[:, [column]])[len(earlier) :])
            if mash.order and (jumps > _MAX_JUMP * mash.zero * width).any():
                return False
        return True

    def starts_a_series(self, tokens: Panel) -> bool:
        """Say whether tokens begin with "no change", as those of a whole series always do."""
        observed = np.where(tokens.values == MISSING_TOKEN, np.nan, tokens.values)
        first_tokens = self.starts(replace(tokens, values=observed))
        return bool((np.isnan(first_tokens) | (first_tokens == self.mashes[0].zero)).all())

    def encode(self, panel: Panel, warn: bool = True) -> ndarray:
        """Return the tokens (rows, D) of a panel, and by default warn if any of them saturate."""
        tokens = np.empty(panel.values.shape, np.int64)
        saturated = set()
        for column, cells in _series_columns(panel):
            mash = self.mashes[column]
            tokens[cells], has_saturated = mash.encode(panel.values[cells], self.widths[[column]])
            if has_saturated:
                saturated.add(column)
        if saturated and warn:
            warnings.warn(
                f"The columns at positions {sorted(saturated)} go beyond the fitted domain, so "
                "their tokens saturate. Above order 0, later tokens make up the excess. "
                "Fit on data that include such values to avoid this.",
                stacklevel=2,
            )
        return tokens

    def starts(self, panel: Panel) -> ndarray:
        """Return the values (rows, D) that decoding starts from, with NaN for all the others."""
        starts = np.empty_like(panel.values)
        for column, cells in _series_columns(panel):
            starts[cells] = self.mashes[column].starts(panel.values[cells])
        return starts

    def decode(self, tokens: Panel, starts: ndarray) -> ndarray:
        """Return the values (rows, D) of a panel of tokens. A token that is NaN is missing."""
        values = np.empty_like(tokens.values)
        for column, cells in _series_columns(tokens):
            mash = self.mashes[column]
            column_tokens = np.nan_to_num(tokens.values[cells], nan=MISSING_TOKEN)
            start_tokens = mash.starts(
                np.where(column_tokens == MISSING_TOKEN, np.nan, column_tokens)
            )
            if (np.isnan(start_tokens) != np.isnan(starts[cells])).any():
                raise ValueError(
                    "The tokens cannot be anchored: their first rows do not match the start "
                    "values. Pass the tokens from their beginning, with the starts that encode "
                    "returned, for at least order * lag rows."
                )
            values[cells] = mash.decode(column_tokens, starts[cells], self.widths[[column]])
        return values


def _series_columns(panel: Panel) -> Iterator[tuple[int, tuple[slice, slice]]]:
    """Yield each column of each series, as the column's number and an index into the values."""
    for offset, length in zip(panel.offsets, panel.lengths, strict=True):
        for column in range(panel.values.shape[1]):
            yield column, np.s_[offset : offset + length, column : column + 1]
