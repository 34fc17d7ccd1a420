"""What a model learns about its own errors, from forecasts of the hold-out."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from skdelta.distribution.calibration import Hindcast, calibrate, transfer_stretch
from skdelta.distribution.dependence import fit_shares
from skdelta.features.sampling import Sampler
from skdelta.features.windows import Origins
from skdelta.forecasting.state.model import Model
from skdelta.training.optimizer import set_weights

# Pretrained intervals are about right to begin with. They count as so many held-out forecasts.
_PRIOR_TRIALS = 20
_LEAST_BELIEF = 0.1  # below it, the hold-out would change too little to be worth forecasting
# They also follow each window's own unrest, while the hold-out may be of a calm or a stormy time.
# Its effects and scales were measured with it in view, so it errs on the calm side.
_WIDENING, _NARROWING = 0.6, 0.25
_MANY_SERIES = 50  # are seldom all stormy at once, so the widening goes further
_PRETRAINED_STEPS = 24_000  # forecast for that, about
_UNTRAINED_DRAWS = 300  # steps for each series
_STEPS_AT_ONCE = 6000  # more would outgrow the processor's cache


def calibrated(
    model: Model,
    sampler: Sampler,
    n_windows: int,
    unaware: Tensor,
    final: Tensor,
    has_trained: bool,
) -> Model:
    """Only the weights that are unaware of the hold-out can show how wide to be on it."""
    is_pretrained = model.layout.pipeline.is_pretrained
    belief = sampler.n_trials / (sampler.n_trials + _PRIOR_TRIALS) if is_pretrained else 1
    if belief < _LEAST_BELIEF:
        return model
    horizon = model.layout.prediction_length
    if is_pretrained:
        n_windows = min(n_windows, max(_PRETRAINED_STEPS // horizon, 96))
    if model.framing.draws_paths and not has_trained:  # or it would cost more than all the rest
        n_windows = min(n_windows, max(_UNTRAINED_DRAWS * len(sampler.held_out) // horizon, 8))
    origins, some = sampler.held_out_origins(n_windows), np.s_[::4]

    def forecast(weights: Tensor, origins: Origins) -> Hindcast:
        set_weights(model.network.parameters(), weights)
        parts = origins.split(int(np.clip(_STEPS_AT_ONCE // horizon, 4, 128)))
        found = (model.hindcast(sampler.source.cut(part, horizon)) for part in parts)
        with model.kernels_for(len(origins.tick), horizon):
            return Hindcast(*map(np.concatenate, zip(*found, strict=True)))

    held_out = forecast(unaware, origins)
    before = forecast(unaware, sampler.earlier_origins(min(len(origins.tick), n_windows // 32) + 8))
    n_points = int(sampler.held_out.sum()) * sampler.source.panel.values.shape[1]
    factors, tilt = calibrate(held_out, origins.series, before, n_points)
    if not torch.equal(unaware, final):
        after = forecast(final, origins.pick(some))
        factors = transfer_stretch(factors, held_out.quantiles[some], after.quantiles)
    if is_pretrained:
        widening = 1 - (1 - _WIDENING) / (1 + len(sampler.held_out) / _MANY_SERIES)
        factors = factors ** (belief * np.where(factors > 1, widening, _NARROWING))
        tilt *= belief * _NARROWING
    shares = fit_shares(held_out, model.layout.sp, model.growth, sampler.n_trials)
    return replace(model, stretch=factors, tilt=tilt, dependence=shares)
