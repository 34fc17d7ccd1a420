"""Windows to MASH tokens, and sampled tokens back to the series' units."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.special import ndtri
from torch import Tensor

from skdelta.features.tokens.mash import Mash
from skdelta.features.windows import Windows
from skdelta.networks.base import LEVELS, MEDIAN, MISSING, Layout
from skdelta.networks.decoding import FEW_PATHS, Sampling, decode
from skdelta.networks.diff_gpt import DOMAIN, DiffGPTNetwork, TokenBatch
from skdelta.preprocessing.rows import last_observed, typical_size


class _Rows(NamedTuple):
    """Target columns side by side: R = B * D."""

    values: ndarray  # (T, R) less the centre
    center: ndarray  # (R,)
    width: ndarray  # (R,) of a bin; 0 for a constant
    order: ndarray  # (R,)


@dataclass(frozen=True)
class TokenFraming:
    """With ``domains``, each column has fixed bins. Without, bins follow each window's changes."""

    layout: Layout
    vocab_size: int
    order: int | tuple[int, ...]
    domains: tuple[float, ...] | None
    sampling: Sampling
    draws_paths = True

    def batch(self, windows: Windows, rng: np.random.Generator | None = None) -> TokenBatch:
        return self._tokenize(windows, self._rows(windows))

    def forecast(self, network: DiffGPTNetwork, windows: Windows) -> ndarray:
        paths, deviation = self.paths(network, windows, self.sampling)
        if paths.shape[-1] < FEW_PATHS:
            return np.median(paths, axis=-1, keepdims=True) + deviation * ndtri(LEVELS)
        return _quantiles(paths)

    def seasonal_noise(self, network: DiffGPTNetwork, windows: Windows, n_steps: int) -> ndarray:
        """Give factors of 1, since the spread of drawn paths is left as it is."""
        return np.ones((len(windows.values), n_steps, windows.values.shape[2]))

    def paths(self, network: Any, windows: Windows, sampling: Sampling) -> tuple[ndarray, ndarray]:
        """Paths (B, H, D, P), and their deviation (B, H, D, 1) if the steps were independent."""
        rows = self._rows(windows)
        batch = self._tokenize(windows, rows).to(network.device)
        bins, variance = (
            x.permute(1, 0, 2, 3).flatten(1, 2).cpu().numpy().astype(np.float64)
            for x in decode(network, batch, sampling)
        )
        past = rows.values[: self.layout.context_length]
        paths, width = np.empty_like(bins), rows.width[:, None]
        for mash, which in self._by_order(rows.order):
            paths[:, which] = mash.extend(past[:, which], bins[:, which] * width[which])
            variance[:, which] = mash.extend(0 * past[:, which], variance[:, which])
        paths, deviation = (
            x.reshape(len(x), len(batch), -1, x.shape[-1]).swapaxes(0, 1)
            for x in (paths + rows.center[:, None], np.sqrt(variance) * width)
        )
        return paths, deviation

    def batch_with_overflow(self, windows: Windows) -> tuple[TokenBatch, ndarray]:
        """Give the batch, and the size (B, 1, D) of each last difference beyond the bins.

        That is a multiple of the largest difference that a token can hold, or 1 if within it.
        """
        rows = self._rows(windows)
        overflow = np.ones(len(rows.width))
        for mash, which in self._by_order(rows.order):
            largest = np.where(rows.width > 0, (mash.zero - 1) * rows.width, np.inf)[which]
            last_phase = rows.values[(len(rows.values) - 1) % mash.lag :: mash.lag, which]
            last_difference = replace(mash, lag=1).differences(last_phase)[-1]
            overflow[which] = np.fmax(np.abs(last_difference) / largest, 1)
        return self._tokenize(windows, rows), overflow.reshape(len(windows.values), 1, -1)

    def _rows(self, windows: Windows) -> _Rows:
        length, columns = self.layout.context_length, windows.columns.ravel()
        values = windows.values.swapaxes(0, 1).reshape(-1, len(columns))
        order = _for_columns(self.order, columns)
        center, width = last_observed(values[:length].T)[:, 0], np.empty(len(columns))
        for mash, which in self._by_order(order):
            if self.domains is not None:
                center[which] *= mash.order > 0
                width[which] = mash.bin_width(_for_columns(self.domains, columns)[which])
                continue
            past = values[:length, which] - center[which]
            if not mash.order:
                middle = np.nansum(past, axis=0) / np.maximum((~np.isnan(past)).sum(axis=0), 1)
                center[which] += middle
                past -= middle
            usual = windows.typical_change.reshape(-1, 1)[which]
            size = typical_size(mash.differences(past).T, usual)[:, 0]
            width[which] = size * DOMAIN / mash.zero
        return _Rows(values - center, center, width, order)

    def _tokenize(self, windows: Windows, rows: _Rows) -> TokenBatch:
        n_windows, n_steps, _ = windows.values.shape
        tokens, scored = np.empty(rows.values.shape, np.int64), np.empty(rows.values.shape, bool)
        for mash, which in self._by_order(rows.order):
            values, width = rows.values[:, which], rows.width[which]
            tokens[:, which] = mash.encode(values, np.where(width > 0, width, np.inf))[0]
            scored[:, which] = ~np.isnan(values) & np.isnan(mash.starts(values)) & (width > 0)

        def by_window(array: ndarray) -> Tensor:
            return torch.from_numpy(array.reshape(n_steps, n_windows, -1).swapaxes(0, 1).copy())

        zero = self.vocab_size // 2
        covariates = np.rint(windows.covariates * (zero / DOMAIN)).clip(1 - zero, zero - 1) + zero
        covariates = np.nan_to_num(covariates, nan=MISSING).astype(np.int64)
        return TokenBatch(
            tokens=torch.cat([torch.from_numpy(covariates), by_window(tokens)], dim=2),
            scored=by_window(scored),
            calendar=None if windows.calendar is None else torch.tensor(windows.calendar),
        )

    def _by_order(self, orders: ndarray) -> Iterator[tuple[Mash, ndarray | slice]]:
        """Yield each order's rows; as a slice if those are all, which saves copying them."""
        distinct = np.unique(orders).tolist()
        for order in distinct:
            which = orders == order if len(distinct) > 1 else slice(None)
            yield Mash(self.vocab_size, order, token_lag(self.layout)), which


def token_lag(layout: Layout) -> int:
    return layout.sp if layout.pipeline.seasonal_framing else 1


def _for_columns(setting: float | tuple[float, ...], columns: ndarray) -> ndarray:
    if not isinstance(setting, tuple):
        return np.full(len(columns), setting)
    if columns.max() >= len(setting):
        raise ValueError(f"The tokens were set up for {len(setting)} columns, but y has more.")
    return np.array(setting)[columns]


def _quantiles(paths: ndarray) -> ndarray:
    """At ``LEVELS``. Those too far out for the paths to show follow a normal's tail."""
    levels = np.clip(LEVELS, 1 / paths.shape[-1], 1 - 1 / paths.shape[-1])
    found = np.moveaxis(np.quantile(paths, levels, axis=-1, method="hazen"), 0, -1)
    median = found[..., MEDIAN, None]
    reach = np.divide(ndtri(LEVELS), ndtri(levels), out=np.ones(len(LEVELS)), where=levels != 0.5)
    return median + (found - median) * reach
