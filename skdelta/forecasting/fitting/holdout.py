"""Calibrate a model's intervals on the hold-out, by split conformal prediction.

The held-out rows are forecast with weights that were not trained on them, and each central interval
gets the factor that makes it cover its share of the values (``distribution/calibration.py``). There
are two departures from the textbook method, so coverage is not guaranteed:

- For a pretrained network, the factors are shrunk towards 1.
- If training then went on with all the data, the factors are carried over to the final weights.

The same forecasts show how the errors of different leads are correlated, which sample paths need.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from skdelta.distribution.calibration import Hindcast, calibrate, transfer_stretch
from skdelta.distribution.dependence import fit_shares
from skdelta.features.sampling import Sampler
from skdelta.features.windows import Origins
from skdelta.forecasting.state.model import Model
from skdelta.training.optimizer import set_weights

# Pretrained intervals are about right to begin with, so they count as this many held-out forecasts.
_PRIOR_FORECASTS = 20
_LEAST_HOLD_OUT_WEIGHT = 0.1  # Below it, the hold-out would change too little to be worth the time.
# Pretrained intervals also follow each window's own volatility, whereas the hold-out may be an
# unusually calm or volatile time. So they move only this share of the way to a wider or narrower
# factor, in logs. The hold-out errs on the calm side, as the effects and scales were fitted to it.
_WIDENING_SHARE = 0.6
_NARROWING_SHARE = 0.25
_MANY_SERIES = 50  # So many series are seldom all volatile at once, so widening goes further.
_PRETRAINED_STEPS = 24_000  # A pretrained network forecasts about this many held-out steps in all.
_UNTRAINED_DRAWS = 300  # A network that samples, and was not trained, draws so many steps a series.
_STEPS_AT_ONCE = 6000  # A batch with more steps would outgrow the processor's cache.


def calibrated(
    model: Model,
    sampler: Sampler,
    n_windows: int,
    hold_out_weights: Tensor,
    final_weights: Tensor,
    has_trained: bool,
) -> Model:
    """Return the model with its conformal factors, lead exponent and dependence measured.

    At most ``n_windows`` held-out windows are forecast. ``hold_out_weights`` have not been trained
    on them, and ``final_weights`` may have been. The network may be left with either set.
    """
    is_pretrained = model.layout.pipeline.is_pretrained
    evidence = (
        sampler.n_independent_forecasts / (sampler.n_independent_forecasts + _PRIOR_FORECASTS)
        if is_pretrained
        else 1
    )
    if evidence < _LEAST_HOLD_OUT_WEIGHT:
        return model

    n_windows = _affordable_windows(model, sampler, n_windows, has_trained)
    origins = sampler.held_out_origins(n_windows)
    held_out = _hindcast(model, sampler, hold_out_weights, origins)
    # A few earlier windows tell a break in the hold-out from errors that are always large.
    n_earlier = min(len(origins.tick), n_windows // 32) + 8
    earlier = _hindcast(model, sampler, hold_out_weights, sampler.earlier_origins(n_earlier))
    n_points = int(sampler.held_out.sum()) * sampler.source.panel.values.shape[1]
    factors, lead_exponent = calibrate(held_out, origins.series, earlier, n_points)

    if is_pretrained:
        factors = _shrunk_towards_one(factors, evidence, n_series=len(sampler.held_out))
        lead_exponent *= evidence * _NARROWING_SHARE
    # This comes after the shrinkage, since it corrects a change of width that is known exactly.
    if not torch.equal(hold_out_weights, final_weights):
        every_fourth = np.s_[::4]
        final = _hindcast(model, sampler, final_weights, origins.pick(every_fourth))
        factors = transfer_stretch(factors, held_out.quantiles[every_fourth], final.quantiles)
    dependence = fit_shares(
        held_out, model.layout.sp, model.growth, sampler.n_independent_forecasts
    )
    return replace(
        model, conformal_factors=factors, lead_exponent=lead_exponent, dependence=dependence
    )


def _affordable_windows(model: Model, sampler: Sampler, n_windows: int, has_trained: bool) -> int:
    """Lower the number of windows where calibration would otherwise be most of a fit's time."""
    horizon = model.layout.prediction_length
    if model.layout.pipeline.is_pretrained:
        n_windows = min(n_windows, max(_PRETRAINED_STEPS // horizon, 96))
    if model.framing.draws_paths and not has_trained:
        n_series = len(sampler.held_out)
        n_windows = min(n_windows, max(_UNTRAINED_DRAWS * n_series // horizon, 8))
    return n_windows


def _hindcast(model: Model, sampler: Sampler, weights: Tensor, origins: Origins) -> Hindcast:
    """Load the weights into the network, and forecast one horizon from each origin."""
    set_weights(model.network.parameters(), weights)
    horizon = model.layout.prediction_length
    parts = origins.split(int(np.clip(_STEPS_AT_ONCE // horizon, 4, 128)))
    with model.kernels_for(len(origins.tick), horizon):
        hindcasts = [model.hindcast(sampler.source.cut(part, horizon)) for part in parts]
    return Hindcast(*(np.concatenate(field) for field in zip(*hindcasts, strict=True)))


def _shrunk_towards_one(factors: ndarray, evidence: float, n_series: int) -> ndarray:
    """Shrink factors (I,) in logs. ``evidence``, from 0 to 1, is the weight of the hold-out."""
    widening_share = 1 - (1 - _WIDENING_SHARE) / (1 + n_series / _MANY_SERIES)
    return factors ** (evidence * np.where(factors > 1, widening_share, _NARROWING_SHARE))
