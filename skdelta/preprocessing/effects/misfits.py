"""Find the series of a large panel that have an effect which the panel's terms miss.

The terms were chosen on a sample. Each series' residuals are tested for cross-correlation with the
covariates, and for autocorrelation at a year or at any other period. The tests are rough, since
they only say where the full search of ``screening`` is worth its cost.

Shapes: R series and T packed steps.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import fft

from skdelta.preprocessing.effects.candidates import BlockFacts
from skdelta.preprocessing.effects.cycles import find_repetition
from skdelta.preprocessing.effects.dates import YEAR
from skdelta.preprocessing.effects.effect_regression import EffectRegression
from skdelta.preprocessing.effects.screening import fitted_periods
from skdelta.preprocessing.effects.series import LONGEST_LAG
from skdelta.preprocessing.effects.weighting import is_sparse

_MISFIT_Z_SCORE = 6.0  # that no series among thousands reaches by chance, at any lag
_ERROR_LIMIT = 5.0  # times the mean absolute error, so that one outlier cannot pass for an effect
# Days from one year's event to the next: a date, a weekday, and the four ways that Easter moves.
_YEAR_LAGS = 365, 366, 364, 371, 350, 357, 378, 385


class Misfit(NamedTuple):
    """The clearest pattern that each series' terms fail to explain."""

    z_score: ndarray  # (R,) 0 if there is none
    cause: ndarray  # (R,) a number that series share if they seem to lack the same term


def find_misfits(regression: EffectRegression, facts: BlockFacts) -> Misfit:
    """Test each series for a covariate, a yearly pattern or a cycle left in its residuals."""
    residuals = regression.residuals()
    errors = regression.whitened_errors(residuals)[:, 0]
    covariate_z_scores = _covariate_z_scores(regression, facts, errors)

    period, period_z_score, year_z_score = np.zeros((3, len(residuals)))
    if facts.reads_dates:
        year_lags = []
        if facts.dates is not None and facts.dates.step < YEAR / 40:  # weekly or finer
            year_lags = [days / facts.dates.step for days in _YEAR_LAGS]
        unpacked = regression.observed.unpack(residuals[:, 0])
        period, period_z_score, year_z_score = find_repetition(
            unpacked, regression.sp, fitted_periods(regression), year_lags
        )
    # Two large orders that chance puts a year apart are common among slow sellers.
    year_z_score = year_z_score * ~is_sparse(regression.values)

    z_scores = np.column_stack([covariate_z_scores, year_z_score, period_z_score])
    cause = z_scores.argmax(axis=1)
    # Cycles have the same cause only if their periods agree to about a quarter of a doubling.
    is_cycle = cause == z_scores.shape[1] - 1
    period_class = np.round(4 * np.log2(period.clip(1))).astype(int)
    return Misfit(z_scores.max(axis=1), np.where(is_cycle, cause + period_class, cause))


def _covariate_z_scores(
    regression: EffectRegression, facts: BlockFacts, errors: ndarray
) -> ndarray:
    """Return the z-score (R, columns of X) of the lag or shape that best explains errors (R, T).

    A z-score that chance could have given is returned as 0.
    """
    n_errors = np.maximum(regression.n_errors, 1)
    limit = _ERROR_LIMIT * np.abs(errors).sum(axis=1) / n_errors
    errors = errors.clip(-limit[:, None], limit[:, None]).astype(np.float32)
    noise_variance = (errors**2).sum(axis=1) / n_errors
    n_padded = fft.next_fast_len(errors.shape[1] + LONGEST_LAG, real=True)

    z_scores = np.zeros((len(errors), len(facts.features_of_column)))
    for column, features in enumerate(facts.features_of_column):
        if not features:
            continue
        values = regression.block.within_range[:, features]
        if len(features) == 1 and not facts.is_flag[features[0]]:
            values = np.hstack([values, np.abs(values)])  # a V shape stands for any curve
        regressors = regression.whitened_errors(regression.observed.pack(values))
        if len(features) > 2:
            # A column of many categories has no lags or leads.
            products = regressors @ errors[..., None]
        else:
            spectrum = fft.rfft(errors, n_padded)[:, None] * fft.rfft(regressors, n_padded).conj()
            lags = np.arange(1 if facts.is_past[column] else -LONGEST_LAG, LONGEST_LAG + 1)
            products = fft.irfft(spectrum, n_padded).take(lags, axis=2, mode="wrap")
        variances = noise_variance[:, None] * (regressors**2).sum(axis=2) + 1e-12
        z_scores[:, column] = (np.abs(products).max(axis=2) / np.sqrt(variances)).max(axis=1)
    return z_scores * (z_scores > _MISFIT_Z_SCORE)
