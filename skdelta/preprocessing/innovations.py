"""Fit a linear time-series model to each row, for its innovations and its forecast.

Innovations are the one-step forecast errors. The model is estimated in the frequency domain, by
spectral factorisation through the cepstrum (the inverse Fourier transform of the log spectrum),
as in Bloomfield's exponential model. The cepstral coefficients all have the same sampling
variance, so the weak ones can be shrunk away. Any lagged dependence or cycle is thus found with no
search for an ARMA order.

1. Remove each row's mean and seasonal profile.
2. Prewhiten it with an AR(1) filter, since a random walk's spectrum is too steep to measure.
3. Estimate the spectrum, shrink its cepstrum, and keep the causal half. That gives the transfer
   function of the filter that turns white noise into such a row.
4. Divide by the transfer function to get the innovations. Filter those again, with zeros for the
   future, to get the forecast. Then undo steps 2 and 1.

Rows are (R, T): one for each window and column, with time last and NaN where a value is missing.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import fft
from scipy.ndimage import uniform_filter1d

from skdelta.preprocessing.rows import fold, lagged_changes, row_mean, smooth, zeroed

# Each earlier season counts this much in the profile. Faster changes are left to the filter.
_SEASON_DECAY = 0.97
_FEWEST_SEASONS = 3  # With fewer seasons, the profile would be the row itself.
# A cepstral coefficient whose square is this over the number of values is shrunk to a quarter.
_SHRINKAGE_THRESHOLD = 2.0
_SHORT_LAG = 8  # Dependence at lags below this is likelier, and needs less evidence.
# This share of the row is tapered at each end, so that its edges add no false frequencies.
_TAPER_SHARE = 0.05


class LinearFilterFit(NamedTuple):
    """What the linear model gives for each row."""

    innovations: ndarray  # (R, T) The one-step errors.
    forecast: ndarray  # (R, H) The forecast of the steps after the row.
    response: ndarray  # (R, H) The impulse response to an innovation of 1, from its own step on.


def fit_linear_filter(rows: ndarray, sp: int, horizon: int) -> LinearFilterFit:
    """Fit the linear model to rows (R, T) of period ``sp``, and forecast ``horizon`` steps."""
    length = rows.shape[1]
    n_observed = (~np.isnan(rows)).sum(axis=1, keepdims=True, dtype=np.float32) + 1
    adjusted, seasonal_forecast = _remove_mean_and_season(rows, sp, horizon)

    ar_coefficient = _ar1_coefficient(adjusted)
    prewhitened = adjusted - ar_coefficient * np.hstack([adjusted[:, :1], adjusted[:, :-1]])

    # Padding to twice the length keeps the circular convolutions from wrapping round.
    n_fft = 2 * fft.next_fast_len(max(length, horizon) + 1, real=True)
    transfer = _transfer_function(prewhitened, n_observed, sp, n_fft)
    innovations = fft.irfft(fft.rfft(prewhitened, n_fft) / transfer, n_fft)[:, :length]
    refiltered = fft.irfft(fft.rfft(innovations, n_fft) * transfer, n_fft)
    prewhitened_forecast = refiltered[:, length : length + horizon]

    # Convolving with the AR(1) filter's impulse response, coefficient ** lead, undoes that filter.
    leads = np.arange(horizon, dtype=np.float32)
    ar_response = np.exp((np.log(ar_coefficient + 1e-9) * leads).clip(-25, 0))
    ar_forecast = adjusted[:, -1:] * ar_coefficient * ar_response
    forecast = seasonal_forecast + ar_forecast + convolved(prewhitened_forecast, ar_response)
    response = convolved(fft.irfft(transfer, n_fft)[:, :horizon], ar_response)
    return LinearFilterFit(innovations, forecast, response)


def convolved(first: ndarray, second: ndarray) -> ndarray:
    """Convolve two arrays (R, steps) row by row, and keep as many steps as the second has."""
    n_fft = fft.next_fast_len(first.shape[1] + second.shape[1], real=True)
    product = fft.rfft(first, n_fft) * fft.rfft(second, n_fft)
    return fft.irfft(product, n_fft)[:, : second.shape[1]]


def _remove_mean_and_season(rows: ndarray, sp: int, horizon: int) -> tuple[ndarray, ndarray]:
    """Subtract each row's mean and seasonal profile.

    This returns the adjusted rows (R, T), with 0 where a value is missing, and the mean plus the
    profile over the horizon. That is (R, H), or (R, 1) if there is no season to measure.
    """
    length = rows.shape[1]
    mean = row_mean(rows)
    if sp == 1 or length < _FEWEST_SEASONS * sp:
        return zeroed(rows - mean), mean
    # The profile is measured without the trend, which would turn it into a sawtooth.
    seasonal_changes = smooth(fold(lagged_changes(rows, sp), sp), (_SEASON_DECAY,))[:, 0]
    trend = row_mean(seasonal_changes) * np.arange(-length, 0, dtype=np.float32) / sp
    detrended = rows - trend
    profile = smooth(fold(detrended - row_mean(detrended), sp), (_SEASON_DECAY,))[:, 0]
    profile -= profile.mean(axis=1, keepdims=True)
    past_phases = np.arange(-length, 0) % sp
    future_phases = np.arange(horizon) % sp
    return zeroed(rows - mean - profile[:, past_phases]), mean + profile[:, future_phases]


def _ar1_coefficient(rows: ndarray) -> ndarray:
    """Return the least-squares AR(1) coefficient (R, 1) of centred rows, clipped to [0, 1]."""
    cross_products = (rows[:, 1:] * rows[:, :-1]).sum(axis=1, keepdims=True)
    squares = np.square(rows[:, :-1]).sum(axis=1, keepdims=True)
    return (cross_products / (squares + 1e-12)).clip(0, 1)


def _transfer_function(rows: ndarray, n_observed: ndarray, sp: int, n_fft: int) -> ndarray:
    """Estimate the causal filter (R, frequencies) that turns white noise into such rows."""
    length = rows.shape[1]
    steps = np.arange(length, dtype=np.float32)
    steps_from_edge = np.minimum(steps + 1, length - steps)
    taper = (steps_from_edge / (_TAPER_SHARE * length + 1)).clip(max=1)
    spectrum = fft.rfft(rows * taper, n_fft)
    # The periodogram is averaged over three frequencies, and floored so that its log is finite.
    power = uniform_filter1d(spectrum.real**2 + spectrum.imag**2, 3, axis=1, mode="mirror")
    power = np.abs(power) + 1e-5 * power.mean(axis=1, keepdims=True) + 1e-20
    cepstrum = fft.irfft(np.log(power), n_fft)[:, : n_fft // 2]

    # Long lags are many, so each needs more evidence, unless it is a multiple of the period.
    lags = np.arange(n_fft // 2, dtype=np.float32)
    is_off_season = (lags % sp > 0) | (sp == 1)
    search_penalty = 1 + 0.5 * np.log1p(lags / _SHORT_LAG) * is_off_season
    evidence_needed = (lags / _SHORT_LAG).clip(max=1) * search_penalty
    threshold = _SHRINKAGE_THRESHOLD * evidence_needed / n_observed
    cepstrum *= np.square(cepstrum**2 / (cepstrum**2 + threshold + 1e-12))
    cepstrum[:, 0] = 0  # This makes the impulse response start at 1.
    return np.exp(fft.rfft(cepstrum, n_fft))
