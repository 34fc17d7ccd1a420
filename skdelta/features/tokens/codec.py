"""MASH over a panel, with an order and a bin width for each column."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from skdelta.features.tokens.mash import Mash
from skdelta.frames.panel import Panel
from skdelta.networks.base import MISSING

_FINEST = 2.0**-44  # of a column's size: narrower bins would only hold rounding noise
_LARGEST_JUMP = 3.0  # times the domain, from one stretch of a series to the next


@dataclass(frozen=True, eq=False)
class Codec:
    mashes: list[Mash]
    widths: ndarray

    @staticmethod
    def measure(mashes: list[Mash], panel: Panel) -> tuple[ndarray, ndarray]:
        """Each column's domain and bin width."""
        domains = np.zeros(len(mashes))
        for column, place in _pieces(panel):
            domains[column] = max(domains[column], mashes[column].domain(panel.values[place])[0])
        sizes = np.fmax.reduce(np.abs(panel.values), axis=0, initial=0)
        spans = np.where(domains > 0, domains, np.where(sizes > 0, sizes, 1))
        widths = [mash.bin_width(span) for mash, span in zip(mashes, spans, strict=True)]
        return domains, np.maximum(widths, _FINEST * sizes)

    @property
    def n_start_rows(self) -> int:
        """How many rows at the start of a series have too few before them for a difference."""
        return max(mash.order * mash.lag for mash in self.mashes)

    def may_follow(self, earlier: ndarray, later: ndarray) -> bool:
        """Whether two stretches (T, D) join as the parts of one series would."""
        joined = np.vstack([earlier, later[: self.n_start_rows]])
        for column, (mash, width) in enumerate(zip(self.mashes, self.widths, strict=True)):
            jumps = np.abs(mash.differences(joined[:, [column]])[len(earlier) :])
            if mash.order and (jumps > _LARGEST_JUMP * mash.zero * width).any():
                return False
        return True

    def starts_a_series(self, tokens: Panel) -> bool:
        """Whether tokens begin as those of every series do, with no change."""
        observed = np.where(tokens.values == MISSING, np.nan, tokens.values)
        first_tokens = self.starts(replace(tokens, values=observed))
        return bool((np.isnan(first_tokens) | (first_tokens == self.mashes[0].zero)).all())

    def encode(self, panel: Panel, warn: bool = True) -> ndarray:
        tokens, saturated = np.empty(panel.values.shape, np.int64), set()
        for column, place in _pieces(panel):
            mash, width = self.mashes[column], self.widths[[column]]
            tokens[place], saturates = mash.encode(panel.values[place], width)
            saturated |= {column} if saturates else set()
        if saturated and warn:
            warnings.warn(
                f"The columns at positions {sorted(saturated)} go beyond the fitted domain, so "
                "their tokens saturate. Above order 0, later tokens make up the excess. "
                "Fit on data that include such values to avoid this.",
                stacklevel=2,
            )
        return tokens

    def starts(self, panel: Panel) -> ndarray:
        starts = np.empty_like(panel.values)
        for column, place in _pieces(panel):
            starts[place] = self.mashes[column].starts(panel.values[place])
        return starts

    def decode(self, tokens: Panel, starts: ndarray) -> ndarray:
        """Tokens that are NaN count as missing."""
        values = np.empty_like(tokens.values)
        for column, place in _pieces(tokens):
            mash, width = self.mashes[column], self.widths[[column]]
            given = np.nan_to_num(tokens.values[place], nan=MISSING)
            needed = mash.starts(np.where(given == MISSING, np.nan, given))
            if (np.isnan(needed) != np.isnan(starts[place])).any():
                raise ValueError(
                    "The tokens cannot be anchored: their first rows do not match the start "
                    "values. Pass the tokens from their beginning, with the starts that encode "
                    "returned, for at least order * lag rows."
                )
            values[place] = mash.decode(given, starts[place], width)
        return values


def _pieces(panel: Panel) -> Iterator[tuple[int, tuple[slice, slice]]]:
    """Each column of each series."""
    for offset, length in zip(panel.offsets, panel.lengths, strict=True):
        for column in range(panel.values.shape[1]):
            yield column, np.s_[offset : offset + length, column : column + 1]
