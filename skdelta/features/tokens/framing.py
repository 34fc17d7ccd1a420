"""Turn windows into MASH tokens for DiffGPT, and its sampled tokens back into forecasts.

1. Each target column of each window is centred and given a bin width. The bins are either fixed
   for the column, or follow the typical change in the window's own context.
2. The columns are encoded (see ``mash``). Covariates are binned as they are, with no differencing.
3. The network samples paths of future differences, which are summed onto the context.
4. The forecast is the empirical quantiles of those paths.

The letters in shapes are explained in ``networks/base.py``. Here R is B * D.
"""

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
from skdelta.networks.base import LEVELS, MEDIAN, MISSING_TOKEN, Layout
from skdelta.networks.decoding import FEW_PATHS, Sampling, decode
from skdelta.networks.diff_gpt import DOMAIN, DiffGPTNetwork, TokenBatch
from skdelta.preprocessing.rows import last_observed, typical_size


class _Targets(NamedTuple):
    """The target columns of all windows, side by side and ready to be encoded."""

    values: ndarray  # (T, R) The values minus the centre.
    center: ndarray  # (R,) The centre that was taken off.
    width: ndarray  # (R,) The bin width, which is 0 for a constant.
    order: ndarray  # (R,) The order of differencing.


@dataclass(frozen=True)
class TokenFraming:
    """The conversion between windows and the tokens of a ``DiffGPTNetwork``."""

    layout: Layout
    vocab_size: int
    order: int | tuple[int, ...]  # The order of differencing, for all columns or for each.
    # Each column's largest difference, which fixes its bins. With None, bins follow each window.
    domains: tuple[float, ...] | None
    sampling: Sampling  # The way in which ``forecast`` draws its paths.
    draws_paths = True

    def batch(self, windows: Windows, rng: np.random.Generator | None = None) -> TokenBatch:
        """Tokenize windows. Nothing here is random, so ``rng`` is not used."""
        return self._tokenize(windows, self._targets(windows))

    def forecast(self, network: DiffGPTNetwork, windows: Windows) -> ndarray:
        """Return the quantiles (B, H, D, Q) of the network's sampled paths."""
        paths, deviation = self.paths(network, windows, self.sampling)
        if paths.shape[-1] < FEW_PATHS:
            # So few paths cannot show their spread, so a normal distribution is assumed.
            return np.median(paths, axis=-1, keepdims=True) + deviation * ndtri(LEVELS)
        return _path_quantiles(paths)

    def seasonal_noise(self, network: DiffGPTNetwork, windows: Windows, n_steps: int) -> ndarray:
        """Return factors (B, n_steps, D) of 1, since the spread of paths is left as it is."""
        return np.ones((len(windows.values), n_steps, windows.values.shape[2]))

    def paths(self, network: Any, windows: Windows, sampling: Sampling) -> tuple[ndarray, ndarray]:
        """Sample paths (B, H, D, P) in the units of the windows.

        Also return the standard deviation (B, H, D, 1) that they would have if their steps were
        independent. It is meant for use with fewer than ``FEW_PATHS``, and may be 0 with more.
        """
        targets = self._targets(windows)
        batch = self._tokenize(windows, targets).to(network.device)

        def side_by_side(by_window: Tensor) -> ndarray:
            """Rearrange (B, H, D, P) as (H, R, P)."""
            return by_window.permute(1, 0, 2, 3).flatten(1, 2).cpu().numpy().astype(np.float64)

        def by_window(array: ndarray) -> ndarray:
            """Rearrange (H, R, P) as (B, H, D, P)."""
            return array.reshape(len(array), len(batch), -1, array.shape[-1]).swapaxes(0, 1)

        steps, variance = map(side_by_side, decode(network, batch, sampling))
        context = targets.values[: self.layout.context_length]
        width = targets.width[:, None]
        paths = np.empty_like(steps)
        for mash, columns in self._by_order(targets.order):
            paths[:, columns] = mash.extend(context[:, columns], steps[:, columns] * width[columns])
            # The variances are summed as the steps are, from a context that has none.
            variance[:, columns] = mash.extend(0 * context[:, columns], variance[:, columns])
        return by_window(paths + targets.center[:, None]), by_window(np.sqrt(variance) * width)

    def batch_with_overflow(self, windows: Windows) -> tuple[TokenBatch, ndarray]:
        """Tokenize windows, and measure how far (B, 1, D) each last difference overflows the bins.

        The overflow is a multiple of the largest difference that a token can hold, and at least 1.
        """
        targets = self._targets(windows)
        overflow = np.ones(len(targets.width))
        for mash, columns in self._by_order(targets.order):
            largest = np.where(targets.width > 0, (mash.zero - 1) * targets.width, np.inf)[columns]
            last_phase = (len(targets.values) - 1) % mash.lag
            same_phase_values = targets.values[last_phase :: mash.lag, columns]
            last_difference = replace(mash, lag=1).differences(same_phase_values)[-1]
            overflow[columns] = np.fmax(np.abs(last_difference) / largest, 1)
        return self._tokenize(windows, targets), overflow.reshape(len(windows.values), 1, -1)

    def _targets(self, windows: Windows) -> _Targets:
        """Choose the centre and the bin width of each target column, from its context alone."""
        context_length = self.layout.context_length
        column_numbers = windows.columns.ravel()
        values = windows.values.swapaxes(0, 1).reshape(-1, len(column_numbers))
        order = _for_columns(self.order, column_numbers)
        center = last_observed(values[:context_length].T)[:, 0]
        width = np.empty(len(column_numbers))

        for mash, columns in self._by_order(order):
            if self.domains is not None:
                # At order 0, fixed bins are those of the values themselves, so nothing is centred.
                if not mash.order:
                    center[columns] = 0
                width[columns] = mash.bin_width(_for_columns(self.domains, column_numbers)[columns])
                continue

            context = values[:context_length, columns] - center[columns]
            if not mash.order:
                # Undifferenced values are centred on their mean, not on the last of them.
                n_observed = np.maximum((~np.isnan(context)).sum(axis=0), 1)
                mean = np.nansum(context, axis=0) / n_observed
                center[columns] += mean
                context -= mean
            series_change = windows.typical_change.reshape(-1, 1)[columns]
            typical_change = typical_size(mash.differences(context).T, series_change)[:, 0]
            width[columns] = typical_change * DOMAIN / mash.zero
        return _Targets(values - center, center, width, order)

    def _tokenize(self, windows: Windows, targets: _Targets) -> TokenBatch:
        """Encode the covariates and the targets as tokens (B, T, C + D)."""
        n_windows, n_steps, _ = windows.values.shape
        tokens = np.empty(targets.values.shape, np.int64)
        is_scored = np.empty(targets.values.shape, bool)
        for mash, columns in self._by_order(targets.order):
            values = targets.values[:, columns]
            width = targets.width[columns]
            # An infinite width gives a constant column the token for no change throughout.
            tokens[:, columns] = mash.encode(values, np.where(width > 0, width, np.inf))[0]
            # The tokens of missing values, start values and constants hold nothing to predict.
            is_scored[:, columns] = ~np.isnan(values) & np.isnan(mash.starts(values)) & (width > 0)

        def by_window(array: ndarray) -> Tensor:
            return torch.from_numpy(array.reshape(n_steps, n_windows, -1).swapaxes(0, 1).copy())

        zero = self.vocab_size // 2
        covariate_bins = np.rint(windows.covariates * (zero / DOMAIN)).clip(1 - zero, zero - 1)
        covariate_tokens = np.nan_to_num(covariate_bins + zero, nan=MISSING_TOKEN).astype(np.int64)
        return TokenBatch(
            tokens=torch.cat([torch.from_numpy(covariate_tokens), by_window(tokens)], dim=2),
            is_scored=by_window(is_scored),
            calendar=None if windows.calendar is None else torch.tensor(windows.calendar),
        )

    def _by_order(self, orders: ndarray) -> Iterator[tuple[Mash, ndarray | slice]]:
        """Yield the code for each distinct order in ``orders`` (R,), and its columns."""
        distinct = np.unique(orders).tolist()
        for order in distinct:
            # Where all the columns have one order, a slice saves copying them.
            columns = orders == order if len(distinct) > 1 else slice(None)
            yield Mash(self.vocab_size, order, token_lag(self.layout)), columns


def token_lag(layout: Layout) -> int:
    """Return the number of steps that a difference spans: a season, or 1 without the framing."""
    return layout.sp if layout.pipeline.seasonal_framing else 1


def _for_columns(setting: float | tuple[float, ...], columns: ndarray) -> ndarray:
    """Look up a setting, given for all columns of ``y`` or for each, by column numbers (R,)."""
    if not isinstance(setting, tuple):
        return np.full(len(columns), setting)
    if columns.max() >= len(setting):
        raise ValueError(f"The tokens were set up for {len(setting)} columns, but y has more.")
    return np.array(setting)[columns]


def _path_quantiles(paths: ndarray) -> ndarray:
    """Return the quantiles (..., Q) of paths (..., P).

    A level too far out for P paths to show is extrapolated from the outermost one that they do
    show, along a normal tail.
    """
    n_paths = paths.shape[-1]
    levels = np.clip(LEVELS, 1 / n_paths, 1 - 1 / n_paths)
    empirical = np.moveaxis(np.quantile(paths, levels, axis=-1, method="hazen"), 0, -1)
    median = empirical[..., MEDIAN, None]
    stretch = np.divide(ndtri(LEVELS), ndtri(levels), out=np.ones(len(LEVELS)), where=levels != 0.5)
    return median + (empirical - median) * stretch
