"""Hold a trained network with its calibration, and forecast quantiles with it on arrays.

A forecast beyond ``prediction_length`` is recursive: the network forecasts one horizon at a time,
and reads its own medians as history for the next. Shapes follow the legend in ``networks/base.py``.
"""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from tqdm import tqdm

from skdelta.distribution.calibration import NO_STRETCH, Hindcast, lead_multipliers, stretch
from skdelta.features.framing import Framing
from skdelta.features.windows import Windows
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.covariates import Covariate
from skdelta.kernels.sizes import loops_if
from skdelta.networks.base import LEVELS, MEDIAN, Layout, Network
from skdelta.preprocessing.growth import RANDOM_WALK, growth_exponents
from skdelta.runtime import torch_defaults

# Above about this many windows, or sampled steps, the compiled kernels save seconds in each call.
# Calibrating a single series stays below both.
_MANY_WINDOWS = 3_000
_MANY_DRAWS = 5_000


@dataclass(frozen=True, eq=False)
class Model:
    """A network, with all that was learnt or chosen for the panel as a whole.

    It holds nothing about any single series, so it also serves as the result of ``pretrain``.
    """

    network: Network
    framing: Framing  # It turns windows into the network's batches, and its outputs into quantiles.
    layout: Layout
    settings: dict[str, Any]  # The hyperparameters in use, with the automatic ones resolved.
    architecture: dict[str, Any]  # The parameters, as the user gave them, that the weights need.
    covariates: tuple[Covariate, ...]
    frequency: str  # A label for the length of a step; see ``settings.layout.frequency``.
    seed: int
    # The conformal factor (I,) by which each central interval is widened.
    conformal_factors: ndarray = field(default_factory=NO_STRETCH.copy)
    growth: float = RANDOM_WALK  # The panel's errors grow as this power of the lead.
    # The step, training loss and validation loss at each evaluation during training.
    history: list[tuple[int, float, float]] = field(default_factory=list)
    lead_exponent: float = 0.0  # The conformal factors grow as this power of the lead.
    periods: tuple[int, ...] = ()  # The seasonal periods other than the main one.
    effects: Any = None  # The terms and prior that the fitted series' effects share.
    has_year: bool = False  # Whether any fitted series has a yearly pattern.
    # How the errors of different leads are correlated; see ``distribution/dependence.py``.
    dependence: ndarray | None = None
    is_tuned: bool = False  # Whether ``fit`` changed the weights.
    started_from: str | None = None  # "shipped", "pretrain", a path, or None for random weights.
    # The pretrained network that a changed one is to imitate. ``fit`` drops it after distillation.
    teacher: Network | None = None

    def interval_factors(self, n_steps: int) -> ndarray:
        """Return the calibration factor (n_steps, 1, I) of each central interval at each lead."""
        return self.conformal_factors * lead_multipliers(
            self.lead_exponent, self.layout.prediction_length, n_steps
        )

    def kernels_for(self, n_windows: int, n_steps: int) -> AbstractContextManager:
        """Return a context manager that turns the compiled kernels on if there is enough work.

        Only the amount of work decides, so that a call gives the same result in any process.
        """
        if self.framing.draws_paths:
            return loops_if(n_windows * n_steps > _MANY_DRAWS)
        n_horizons = math.ceil(n_steps / self.layout.prediction_length)
        return loops_if(n_windows * n_horizons > _MANY_WINDOWS)

    def forecast(
        self,
        state: SeriesState,
        series: ndarray,
        ticks: ndarray,
        n_steps: int,
        n_hidden: ndarray,
        verbose: bool = False,
    ) -> ndarray:
        """Return the network's calibrated quantiles (B, n_steps, D, Q), in the data's units.

        ``series`` and ``ticks``, both (B,), give the origins. The last ``n_hidden`` (B, D) values
        before each origin are read as missing.
        """
        horizon = self.layout.prediction_length
        source = state.source(self.layout, n_steps)
        # A change of the local clock can move the last step, so this need not equal n_steps.
        n_needed = int(source.clock_positions(ticks, n_steps).max()) + 1
        if self.framing.draws_paths and n_needed < horizon:
            n_computed = n_needed
        else:
            n_computed = math.ceil(n_needed / horizon) * horizon
        exponents = growth_exponents(state.preparation.growth, self.growth)
        n_columns = exponents.shape[1]

        quantiles = np.empty((len(series), n_steps, n_columns, len(LEVELS)))
        progress = tqdm(total=len(series), unit="forecast", disable=not verbose)
        for part, windows in source.windows_from(series, ticks, n_computed, n_hidden=n_hidden):
            with self.kernels_for(len(series) * source.n_groups, n_computed):
                scaled = source.merge_groups(self._forecast_recursively(windows))
            factors = (
                self.interval_factors(n_computed) * state.recalibration_factors[series[part], None]
            )
            scaled = stretch(scaled, factors)
            if n_computed > horizon:
                noise = self.framing.seasonal_noise(self.network, windows, n_computed)
                noise = source.merge_groups(noise)
                _widen_beyond_horizon(scaled, horizon, exponents[series[part]], noise)
            quantiles[part] = source.restore(scaled, series[part], ticks[part], n_steps)
            progress.update(len(scaled))
        progress.close()

        if not np.isfinite(quantiles).all():
            raise ValueError(
                "The forecast is not finite. Fit again with a lower learning_rate or, if the "
                "data have moved by many orders of magnitude, on the new data."
            )
        return quantiles

    def hindcast(self, windows: Windows) -> Hindcast:
        """Forecast windows whose future is known, and pair the uncalibrated quantiles with it."""
        context_length = self.layout.context_length
        without_future = windows.values.copy()
        without_future[:, context_length:] = np.nan
        is_mostly_zero = windows.zero_share(context_length)[:, None] > 0.5
        is_mostly_zero &= "launch" in self.layout.pipeline.steps
        quantiles = self._forecast_one_horizon(replace(windows, values=without_future))
        return Hindcast(quantiles, windows.values[:, context_length:], is_mostly_zero)

    def _forecast_recursively(self, windows: Windows) -> ndarray:
        """Return quantiles (B, steps, D, Q) for the windows' whole future, a horizon at a time.

        Each horizon's medians are written into ``windows``, as history for the next.
        """
        context_length = self.layout.context_length
        horizon = self.layout.prediction_length
        horizons = []
        for start in range(0, windows.values.shape[1] - context_length, horizon):
            origin = start + context_length
            quantiles = self._forecast_one_horizon(windows.between(start, origin + horizon))
            windows.values[:, origin : origin + horizon] = quantiles[..., MEDIAN]
            horizons.append(quantiles)
        return np.concatenate(horizons, axis=1)

    @torch_defaults()
    @torch.no_grad()
    def _forecast_one_horizon(self, windows: Windows) -> ndarray:
        return self.framing.forecast(self.network, windows)


def _widen_beyond_horizon(
    quantiles: ndarray, horizon: int, exponents: ndarray, noise: ndarray
) -> None:
    """Replace, in place, the interval widths of quantiles (B, steps, D, Q) beyond the horizon.

    A recursive forecast treats its own medians as observed, so its intervals are too narrow.
    Instead, each quantile's distance from the median at the last trained lead is multiplied by
    ``(lead / horizon) ** exponents``, with ``exponents`` (B, D). It is also scaled in proportion to
    ``noise`` (B, steps, D), the size of the noise at each step's place in the season.
    """
    last_trained = quantiles[:, horizon - 1 : horizon]
    distances = last_trained - last_trained[..., MEDIAN, None]
    relative_lead = np.arange(horizon + 1, quantiles.shape[1] + 1) / horizon
    relative_noise = noise[:, horizon:] / noise[:, horizon - 1 : horizon]
    growth = relative_lead[:, None, None] ** exponents[:, None, :, None]
    growth = growth * relative_noise[..., None]
    median = quantiles[:, horizon:, :, MEDIAN, None]
    quantiles[:, horizon:] = median + growth * distances
