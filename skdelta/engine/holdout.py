"""What a model learns about its own errors, from forecasts of the hold-out."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from skdelta.engine.dependence import fit_shares
from skdelta.engine.model import Model
from skdelta.training.calibration import Hindcast, calibrate, transfer_stretch
from skdelta.training.optimizer import set_weights
from skdelta.windows.cutting import Origins
from skdelta.windows.sampling import Sampler


def calibrated(
    model: Model, sampler: Sampler, n_windows: int, unaware: Tensor, final: Tensor
) -> Model:
    """Only the weights that are unaware of the hold-out can show how wide to be on it."""
    origins, some = sampler.held_out_origins(n_windows), np.s_[::4]

    def forecast(weights: Tensor, origins: Origins) -> Hindcast:
        set_weights(model.network.parameters(), weights)
        horizon, parts = (
            model.layout.prediction_length,
            origins.split(max(2 * sampler.batch_size, 64)),
        )
        found = (model.hindcast(sampler.source.cut(part, horizon)) for part in parts)
        return Hindcast(*map(np.concatenate, zip(*found, strict=True)))

    held_out = forecast(unaware, origins)
    before = forecast(unaware, sampler.earlier_origins(min(len(origins.tick), n_windows // 32) + 8))
    n_points = int(sampler.held_out.sum()) * sampler.source.panel.values.shape[1]
    factors, tilt = calibrate(held_out, origins.series, before, n_points)
    if not torch.equal(unaware, final):
        after = forecast(final, origins.pick(some))
        factors = transfer_stretch(factors, held_out.quantiles[some], after.quantiles)
    shares = fit_shares(held_out, model.layout.sp, model.growth, sampler.n_trials)
    return replace(model, stretch=factors, tilt=tilt, dependence=shares)
