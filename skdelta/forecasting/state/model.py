"""What a forecaster has learnt, and forecasting with it on arrays."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from tqdm import tqdm

from skdelta.distribution.calibration import NO_STRETCH, Hindcast, stretch, tilted
from skdelta.features.framing import Framing
from skdelta.features.windows import Windows
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.covariates import Covariate
from skdelta.kernels.sizes import loops_if
from skdelta.networks.base import MEDIAN, Layout, Network
from skdelta.preprocessing.growth import RANDOM_WALK, growth_exponents
from skdelta.runtime import torch_defaults

# From about here, the compiled loops save seconds a call. Calibrating one series takes fewer.
_MANY_WINDOWS, _MANY_DRAWS = 3_000, 5_000


@dataclass(frozen=True, eq=False)
class Model:
    """Belongs to no series in particular, so it also serves as the result of ``pretrain``."""

    network: Network
    framing: Framing
    layout: Layout
    settings: dict[str, Any]  # all that was chosen to build the network and the framing
    architecture: dict[str, Any]  # the parameters, as given, that the weights are tied to
    covariates: tuple[Covariate, ...]
    frequency: str
    seed: int
    stretch: ndarray = field(default_factory=NO_STRETCH.copy)
    growth: float = RANDOM_WALK
    history: list[tuple[int, float, float]] = field(default_factory=list)
    tilt: float = 0.0  # the power of the step by which the stretch grows
    periods: tuple[int, ...] = ()  # given or found, beside the main one
    effects: Any = None  # what the fitted series' effects had in common
    has_year: bool = False  # whether any of them followed the time of year
    dependence: ndarray | None = None  # see ``dependence``
    is_tuned: bool = False  # whether ``fit`` trained it
    started_from: str | None = None
    # Until ``fit`` has trained a changed network: the pretrained one, which it is to imitate.
    teacher: Network | None = None

    def factors(self, n_steps: int) -> ndarray:
        """(n_steps, 1, I): the calibration of each step's intervals."""
        return self.stretch * tilted(self.tilt, self.layout.prediction_length, n_steps)

    def kernels_for(self, n_windows: int, n_steps: int) -> AbstractContextManager:
        """Chosen by the work alone, so that a call gives the same in any process."""
        if self.framing.draws_paths:
            return loops_if(n_windows * n_steps > _MANY_DRAWS)
        return loops_if(n_windows * -(-n_steps // self.layout.prediction_length) > _MANY_WINDOWS)

    def forecast(
        self,
        context: SeriesState,
        series: ndarray,
        ticks: ndarray,
        n_steps: int,
        n_hidden: ndarray,
        verbose: bool = False,
    ) -> ndarray:
        """Give the network's quantiles (B, n_steps, D, Q) from each (series, tick) on.

        They are in the data's units. The last ``n_hidden`` (B, D) values are read as missing.
        """
        layout, source = self.layout, context.source(self.layout, n_steps)
        n_needed = int(source.places(ticks, n_steps).max()) + 1
        n_cut = -(-n_needed // layout.prediction_length) * layout.prediction_length
        if self.framing.draws_paths and n_needed < layout.prediction_length:
            n_cut = n_needed
        exponents = growth_exponents(context.preparation.growth, self.growth)
        quantiles = np.empty((len(series), n_steps, exponents.shape[1], 2 * MEDIAN + 1))
        bar = tqdm(total=len(series), unit="forecast", disable=not verbose)
        for part, windows in source.ahead(series, ticks, n_cut, n_hidden=n_hidden):
            with self.kernels_for(len(series) * source.n_groups, n_cut):
                scaled = source.merge_groups(self._roll(windows))
            scaled = stretch(scaled, self.factors(n_cut) * context.stretch[series[part], None])
            if n_cut > layout.prediction_length:
                noise = self.framing.seasonal_noise(self.network, windows, n_cut)
                noise = source.merge_groups(noise)
                _widen(scaled, layout.prediction_length, exponents[series[part]], noise)
            quantiles[part] = source.restore(scaled, series[part], ticks[part], n_steps)
            bar.update(len(scaled))
        bar.close()
        if not np.isfinite(quantiles).all():
            raise ValueError(
                "The forecast is not finite. Fit again with a lower learning_rate or, if the "
                "data have moved by many orders of magnitude, on the new data."
            )
        return quantiles

    def hindcast(self, windows: Windows) -> Hindcast:
        """Uncalibrated quantiles of a future that is known, and that future."""
        length, values = self.layout.context_length, windows.values.copy()
        values[:, length:] = np.nan
        is_mostly_zero = windows.zero_share(length)[:, None] > 0.5
        is_mostly_zero &= "launch" in self.layout.pipeline.steps
        quantiles = self._block(replace(windows, values=values))
        return Hindcast(quantiles, windows.values[:, length:], is_mostly_zero)

    def _roll(self, windows: Windows) -> ndarray:
        """Forecast a horizon at a time, each from the medians of those before."""
        length, horizon = self.layout.context_length, self.layout.prediction_length
        blocks = []
        for start in range(0, windows.values.shape[1] - length, horizon):
            stop = start + length + horizon
            blocks.append(self._block(windows.between(start, stop)))
            windows.values[:, start + length : stop] = blocks[-1][..., MEDIAN]
        return np.concatenate(blocks, axis=1)

    @torch_defaults()
    @torch.no_grad()
    def _block(self, windows: Windows) -> ndarray:
        return self.framing.forecast(self.network, windows)


def _widen(quantiles: ndarray, horizon: int, exponents: ndarray, noise: ndarray) -> None:
    """Past the horizon the network takes its own medians for facts, and is too sure of itself.

    So there the last trained step's distances from the median go on growing instead. They also
    follow ``noise`` (B, steps, D), the size of the noise at each step's place in the season.
    """
    last = quantiles[:, horizon - 1 : horizon]
    ratio = np.arange(horizon + 1, quantiles.shape[1] + 1) / horizon
    growth = ratio[:, None, None] ** exponents[:, None, :, None]
    growth = growth * (noise[:, horizon:] / noise[:, horizon - 1 : horizon])[..., None]
    median = quantiles[:, horizon:, :, MEDIAN, None]
    quantiles[:, horizon:] = median + growth * (last - last[..., MEDIAN, None])
