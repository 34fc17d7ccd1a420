"""Calibrate the widths of prediction intervals on a hold-out, by split conformal prediction.

Each central interval is stretched about the median by a factor of its own:

1. The conformity score of a held-out value is the factor at which the interval just covers it,
   ``|truth - median| / |bound - median|``, for the bound on the value's side.
2. The interval's factor is the quantile of those scores at its nominal coverage, with the usual
   finite-sample correction ``(n + 1) / n``.
3. The factor may grow or shrink as a power of the lead. That power is the lead exponent.

The method departs from plain split conformal prediction so that a short hold-out does little harm,
and therefore has no exact guarantee of coverage. One gross error is left out, narrowing factors
and the lead exponent are shrunk towards no change, and the factors are capped.

The letters in shapes are explained in ``networks/base.py``. The I central intervals are ordered
from the narrowest to the widest.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.networks.base import LEVELS, MEDIAN

# These are the nominal coverages (I,) of the central intervals: 50%, 80%, 95% and 99%.
COVERAGES = 2 * np.array(LEVELS[MEDIAN + 1 :]) - 1
# These factors (I,) leave every interval as it is.
NO_STRETCH = np.ones(MEDIAN)

# A factor is kept between these limits.
_FACTOR_LIMITS = 0.1, 20.0
# An interval with under this share of its window's mean width is not scored. Otherwise the tiny
# misses of a solar farm's nights, which no stretch would mend, would set the widths of its days.
_NEGLIGIBLE_WIDTH = 0.05
# An error is gross if its conformity score is this many times the median score.
_GROSS_ERROR = 15.0
# Gross errors are typical of the data if more than this share of the other windows have one too.
_TYPICAL_GROSS_SHARE = 0.01
# Each interval's factor may be at most this many times that of the innermost interval.
_MAX_FACTOR_RATIOS = np.array([1, 1.6, 2.5, 4])
# The hold-out may ask for at most this many times the factor that the windows before it need.
_MAX_WORSENING = 2.5
# A narrowing factor is halved, in logs, if it rests on this many values.
_NARROWING_PRIOR_POINTS = 50
# A measured lead exponent is halved if it rests on this many independent forecasts.
_EXPONENT_PRIOR_FORECASTS = 20
# The lead exponent is at most this far from 0.
_MAX_EXPONENT = 0.6


class Hindcast(NamedTuple):
    """Forecasts from past origins, together with the values that followed."""

    quantiles: ndarray  # (B, H, D, Q) The forecast quantiles.
    truth: ndarray  # (B, H, D) The observed values, with NaN where one is missing.
    # (B, 1, D) Whether the series is so often 0 that a value can only lie above its interval.
    is_floored: ndarray

    def conformity_scores(self) -> ndarray:
        """Return the conformity scores (B, H, D, I).

        A score is the factor by which an interval must be stretched to just cover the observed
        value. It is NaN where the value is missing, or where the forecast has next to no width.
        """
        quantiles = self.quantiles
        median = quantiles[..., MEDIAN, None]
        error = self.truth[..., None] - median
        error = np.where(self.is_floored[..., None], error.clip(0), error)

        offsets = quantiles - median
        half_widths = np.where(
            error > 0, offsets[..., MEDIAN + 1 :], -offsets[..., MEDIAN - 1 :: -1]
        )
        widths = quantiles[..., -1:] - quantiles[..., :1]
        has_width = widths > _NEGLIGIBLE_WIDTH * widths.mean(axis=1, keepdims=True) + 1e-12
        return np.where(has_width, np.abs(error) / np.maximum(half_widths, 1e-12), np.nan)

    def miss_rates(self) -> ndarray:
        """Return the share (B, 1, D, I) of values that each interval is meant to miss.

        The share is halved for a floored series, whose intervals can miss on one side only.
        """
        return (1 - COVERAGES) / np.where(self.is_floored[..., None], 2, 1)


def calibrate(
    held_out: Hindcast, series: ndarray, before: Hindcast, n_points: int
) -> tuple[ndarray, float]:
    """Fit the factors and the lead exponent that make the intervals cover the hold-out.

    Parameters
    ----------
    held_out : Hindcast
        Forecasts of the hold-out, ordered by series and origin.
    series : ndarray of shape (B,)
        The series that each of those windows comes from.
    before : Hindcast
        Forecasts from before the hold-out. They tell a structural break in the hold-out from
        errors that are always large.
    n_points : int
        The number of distinct values held out. Overlapping windows repeat the same evidence, so
        this is smaller than the number of scores.

    Returns
    -------
    factors : ndarray of shape (I,)
        The stretch of each interval at the middle of the horizon.
    lead_exponent : float
        The power of the lead by which the factors grow.
    """
    scores = _without_gross_error(held_out.conformity_scores(), series)
    miss_rates = held_out.miss_rates().mean((0, 1, 2))
    horizon = scores.shape[1]

    # The lead exponent is measured on the 80% interval, and shrunk towards 0.
    measured_exponent = _fit_lead_exponent(scores[..., 1], 1 - miss_rates[1])
    lead_exponent = measured_exponent * n_points / (n_points + _EXPONENT_PRIOR_FORECASTS * horizon)
    factors = _fit_factors(
        scores / lead_multipliers(lead_exponent, horizon, horizon), miss_rates, n_points
    )

    earlier_inner_factor = _fit_factors(before.conformity_scores(), miss_rates, n_points)[0]
    inner_limit = _MAX_WORSENING * max(earlier_inner_factor, 1)
    inner_factor = max(min(factors[0], inner_limit), 1)
    return np.minimum(factors, inner_factor * _MAX_FACTOR_RATIOS), lead_exponent


def _fit_factors(scores: ndarray, miss_rates: ndarray, n_points: int) -> ndarray:
    """Return the conformal quantile (I,) of the scores (..., I), for the miss rates (I,)."""
    scores = scores[~np.isnan(scores).any(axis=-1)]
    if not len(scores):
        return NO_STRETCH

    n_points = min(n_points, len(scores))
    levels = (1 - miss_rates) * (n_points + 1) / n_points
    factors: list[float] = []
    for interval_scores, level in zip(scores.T, levels, strict=True):
        factor = float(np.quantile(interval_scores, min(level, 1)))
        if level > 1 and factors:
            # There are too few points to estimate a quantile this far into the tail, so the
            # interval is stretched at least as much as the one inside it.
            factor = max(factor, factors[-1])
        factors.append(factor)

    # A handful of small errors is weak evidence for narrowing, so factors below 1 are shrunk.
    clipped = np.clip(factors, *_FACTOR_LIMITS)
    evidence_weight = n_points / (n_points + _NARROWING_PRIOR_POINTS)
    return np.where(clipped < 1, clipped**evidence_weight, clipped)


def lead_multipliers(lead_exponent: float, horizon: int, n_steps: int) -> ndarray:
    """Return the multiplier (n_steps, 1, 1) of the factors at each lead, for a lead exponent.

    It is 1 at the middle of the calibrated ``horizon``, and constant beyond its end.
    """
    leads = np.arange(1, n_steps + 1).clip(max=horizon)
    return (2 * leads / (horizon + 1))[:, None, None] ** lead_exponent


def _without_gross_error(scores: ndarray, series: ndarray) -> ndarray:
    """Set the worst error to NaN in the scores (B, H, D, I), if it is gross and isolated.

    One outlier or level shift appears in many overlapping windows, and is removed from them all.
    """
    inner_scores = np.nan_to_num(scores[..., 0])
    peaks = inner_scores.max(axis=(1, 2))
    usual_score = max(float(np.median(inner_scores)), 1)
    worst_window = peaks.argmax()
    if peaks[worst_window] < _GROSS_ERROR * usual_score:
        return scores

    # The windows are in order of time, so neighbours in the array are neighbours in time.
    horizon = scores.shape[1]
    is_near = np.abs(np.arange(len(peaks)) - worst_window) <= 2 * horizon
    is_near &= series == series[worst_window]
    n_gross_elsewhere = (peaks[~is_near] >= _GROSS_ERROR * usual_score).sum()
    if n_gross_elsewhere > _TYPICAL_GROSS_SHARE * len(peaks):
        return scores

    is_same_error = is_near[:, None, None] & (inner_scores > _GROSS_ERROR / 2 * usual_score)
    return np.where(is_same_error[..., None], np.nan, scores)


def _fit_lead_exponent(scores: ndarray, coverage: float) -> float:
    """Estimate the power of the lead by which one interval's factor grows.

    The leads of the scores (B, H, D) are cut into at most four groups of growing length. The lead
    exponent is the least-squares slope of each group's log factor on its mean log lead.
    """
    edges = np.unique(np.geomspace(1, scores.shape[1] + 1, 5).round().astype(int)) - 1
    groups = [group[~np.isnan(group)] for group in np.split(scores, edges[1:-1], axis=1)]
    if len(groups) < 2 or any(len(group) == 0 for group in groups):
        return 0.0

    factors = np.clip([np.quantile(group, coverage) for group in groups], *_FACTOR_LIMITS)
    log_leads = np.log(np.arange(1, edges[-1] + 1))
    mean_log_leads = [group.mean() for group in np.split(log_leads, edges[1:-1])]
    slope = np.polyfit(mean_log_leads, np.log(factors), 1)[0]
    return float(np.clip(slope, -_MAX_EXPONENT, _MAX_EXPONENT))


def transfer_stretch(factors: ndarray, before: ndarray, after: ndarray) -> ndarray:
    """Carry calibrated factors (I,) over to a network that has since been trained further.

    ``before`` and ``after`` are its quantiles (..., Q) for the same windows, at the calibration
    and now. The returned factors (I,) keep the calibrated widths, in the median over the windows.
    """
    old_widths = _interval_widths(before)
    new_widths = _interval_widths(after)
    has_width = (old_widths > 1e-12).all(axis=1) & (new_widths > 1e-12).all(axis=1)
    if not has_width.any():
        return factors
    return factors * np.median(old_widths[has_width] / new_widths[has_width], axis=0)


def _interval_widths(quantiles: ndarray) -> ndarray:
    """Turn quantiles (..., Q) into the widths of their intervals, with a row (I,) for each."""
    return (quantiles[..., MEDIAN + 1 :] - quantiles[..., MEDIAN - 1 :: -1]).reshape(-1, MEDIAN)


def stretch(quantiles: ndarray, factors: ndarray) -> ndarray:
    """Scale the distances of quantiles (..., Q) from their median by the factors (..., I).

    An outer quantile is pushed out where an inner one would cross it.
    """
    median = quantiles[..., MEDIAN, None]
    above = np.maximum.accumulate((quantiles[..., MEDIAN + 1 :] - median) * factors, axis=-1)
    below = np.maximum.accumulate((median - quantiles[..., MEDIAN - 1 :: -1]) * factors, axis=-1)
    return np.concatenate([median - below[..., ::-1].clip(0), median, median + above.clip(0)], -1)
