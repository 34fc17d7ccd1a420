"""Draw the rows of a forecast jointly, across series and time, with a Gaussian copula.

The normal score of a row (one series at one lead) is the sum of three independent parts:

    score = sqrt(noise share) * noise + sqrt(lasting share) * lasting + sqrt(level share) * level

The noise is new at each step, the lasting error is correlated between steps (see ``dependence``),
and the error in the level is the same at all steps. That last part also stands for the error in the
covariates' coefficients. Each part is correlated across series through a factor model, so no matrix
of all pairs of series is ever made. No series has a factor of its own: even its own noise is a
combination of the common factors. The scores of a row are then replaced, rank by rank, with evenly
spread uniforms, as in Latin hypercube sampling.

The functions below the class measure what ``forecasting/prediction/paths.py`` needs to set its
loadings and shares. They read residuals, which are a series' recent values less its effects and
season. Residuals are not forecast errors: they keep the movements of the level, so the loadings
are estimated from their changes.

In shapes, R counts series (each column of a panel's series is one), F the common factors, P the
paths, and T the steps of history. The two sets of loadings may differ in F.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import ndtri

from skdelta.distribution.dependence import lasting_errors

# Series are compared at this many time points at most, which also bounds the number of factors.
N_COMPARED = 256
# Slow movements are measured on stretches so short that the history holds at least this many.
_MIN_STRETCHES = 24
# The sample correlation is shrunk by adding this many steps of independent noise, so that a short
# history cannot show a perfect match.
_PRIOR_STEPS = 3
# That noise is spread over enough columns to give this many factors.
_MIN_FACTORS = 16
# Standard scores are clipped here, so that one shared spike does not make all the dependence.
_MAX_SCORE = 4.0
# The correction for attenuation raises the common share of a series' variance at most to this.
_MAX_COMMON_SHARE = 0.95
# Uniforms are drawn in chunks of about this many, to bound the memory.
_VALUES_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class Copula:
    """A Gaussian factor copula over the series and the steps of a forecast."""

    noise_loadings: ndarray  # (R, F) The loadings of the noise. Each row has length 1.
    slow_loadings: ndarray  # (R, F) The same for the lasting error and the error in the level.
    lasting_share: ndarray  # (R,) The lasting error's share of the variance.
    level_share: ndarray  # (R,) The level's share of the variance. The rest is noise.
    process_shares: ndarray  # (9,) The mix of processes in the lasting error; see ``dependence``.
    sp: int  # The seasonal period, in steps.
    seed: int

    def uniforms(self, steps: ndarray, n_paths: int) -> Iterator[tuple[int, slice, ndarray]]:
        """Yield the uniforms of all series at the increasing leads ``steps``, a chunk at a time.

        Leads count from 1. Each item holds a position in ``steps``, a slice of the series, and the
        uniforms (series in the slice, P).
        """
        rng = np.random.default_rng([self.seed, 0])
        slow_shape = self.slow_loadings.shape[1], n_paths
        level_factors = rng.standard_normal(slow_shape, np.float32)
        lasting_by_step = lasting_errors(self.process_shares, self.sp, steps, slow_shape, self.seed)
        all_loadings = self._weighted_loadings()
        n_series = len(all_loadings)
        chunk_size = max(_VALUES_AT_ONCE // n_paths, 1)

        for position, lasting_factors in enumerate(lasting_by_step):
            noise_factors = rng.standard_normal((self.noise_loadings.shape[1], n_paths), np.float32)
            factors = np.vstack([noise_factors, lasting_factors, level_factors])
            # Each row's grid of uniforms is shifted at random. Without that, an event rarer than
            # one in ``n_paths``, such as a slow seller's sale, would have the wrong probability.
            offsets = rng.random((n_series, 1))
            for first in range(0, n_series, chunk_size):
                chunk = slice(first, first + chunk_size)
                paths_by_score = (all_loadings[chunk] @ factors).argsort(axis=1)
                grid = (np.arange(n_paths) + offsets[chunk]) / n_paths
                uniforms = np.empty(paths_by_score.shape)
                np.put_along_axis(uniforms, paths_by_score, grid, 1)
                yield position, chunk, uniforms

    def _weighted_loadings(self) -> ndarray:
        """Put the three parts' loadings side by side, each scaled to its share of the variance."""
        noise_share = (1 - self.lasting_share - self.level_share).clip(0)
        return np.hstack(
            [
                np.sqrt(noise_share)[:, None] * self.noise_loadings,
                np.sqrt(self.lasting_share)[:, None] * self.slow_loadings,
                np.sqrt(self.level_share)[:, None] * self.slow_loadings,
            ],
            dtype=np.float32,
        )


def changes_at_two_time_scales(residuals: ndarray, horizon: int) -> tuple[ndarray, ndarray]:
    """Measure how residuals (R, T) change from step to step, and from one stretch to the next.

    Series may be more correlated in the long run than in the short run, or less, so the copula
    uses both: the first result gives its ``noise_loadings``, and the second its ``slow_loadings``.
    The second compares the means of adjacent stretches of steps, each at most half the horizon
    long. Both are standard scores (R, at most ``N_COMPARED``), with NaN where a value is missing.
    """
    step_changes = np.diff(residuals[:, -N_COMPARED - 1 :], axis=1)

    width = int(np.clip(residuals.shape[1] // _MIN_STRETCHES, 1, max(horizon // 2, 1)))
    counts = _moving_sums(~np.isnan(residuals), width)
    means = _moving_sums(np.nan_to_num(residuals), width) / np.where(counts > 0, counts, np.nan)
    stretch_changes = means[:, width:] - means[:, :-width]
    # Overlapping stretches are nearly alike, so one is kept for every half width, latest first.
    stride = max(width // 2, 1)
    stretch_changes = stretch_changes[:, ::-stride][:, :N_COMPARED]
    return _standard_scores(step_changes), _standard_scores(stretch_changes)


def _moving_sums(rows: ndarray, width: int) -> ndarray:
    """Sum each run of ``width`` steps in the rows (R, T), which gives (R, T - width + 1)."""
    running_totals = np.pad(rows.cumsum(axis=1), ((0, 0), (1, 0)))
    return running_totals[:, width:] - running_totals[:, :-width]


def persistence(residuals: ndarray, horizon: int) -> tuple[ndarray, ndarray]:
    """Estimate the share of each series' error that lasts, from a variogram of residuals (R, T).

    The share is ``1 - var(change over one step) / var(change over half the horizon)``. It is 0 for
    noise, whose changes are as large over one step as over many. For a random walk it is
    ``1 - 1 / lag``, where the lag is half the horizon, kept between 2 and a quarter of T.

    Return the shares (R,), which may be negative by chance, and their rough sampling variances
    (R,), by which the caller shrinks them towards the panel's mean. For n values these are taken
    as 1.5 / n, which is a little below the 2 / n of pure noise.
    """

    def change_variance(lag: int) -> np.ma.MaskedArray:
        return np.ma.masked_invalid(residuals[:, lag:] - residuals[:, :-lag]).var(axis=1)

    long_lag = int(np.clip(horizon // 2, 2, max(residuals.shape[1] // 4, 2)))
    lasting_share = (1 - change_variance(1) / change_variance(long_lag)).filled(0).clip(-1)
    n_observed = np.maximum((~np.isnan(residuals)).sum(1), 1)
    return lasting_share, 1.5 / n_observed


def loadings(scores: ndarray, retained: ndarray, rng: np.random.Generator) -> ndarray:
    """Turn standard scores (R, T) into factor loadings (R, F) with their sample correlation.

    Each time point serves as one factor: once the rows of scores have length 1, their inner
    products are the sample correlations. Missing scores are imputed, a few columns of noise shrink
    the correlations towards 0, and the result is corrected for attenuation by the shares
    ``retained`` (R,), which come from ``retained_correlation``.
    """
    n_observed = (~np.isnan(scores)).sum(axis=0)
    scores = scores[:, n_observed > 0]
    n_observed = n_observed[n_observed > 0]
    common_factor, mean_correlation = _common_factor(scores, n_observed)

    # A series with no score is taken to have moved with the others as series do on average.
    n_prior = max(_PRIOR_STEPS, _MIN_FACTORS - len(common_factor))
    filled = rng.standard_normal((len(scores), len(common_factor) + n_prior), np.float32)
    imputed = np.sqrt(mean_correlation) * common_factor
    imputed = imputed + np.sqrt(1 - mean_correlation) * filled[:, n_prior:]
    filled[:, n_prior:] = np.where(np.isnan(scores), imputed, scores)
    # Together, the columns of noise weigh as much as ``_PRIOR_STEPS`` time points.
    filled[:, :n_prior] *= np.sqrt(_PRIOR_STEPS / n_prior)

    filled = _disattenuated(_unit_rows(filled), retained)
    if len(filled) < filled.shape[1]:
        # R series need only R factors, and a QR decomposition keeps their inner products.
        filled = np.linalg.qr(filled.T).R.T
    return _unit_rows(filled)


def _common_factor(scores: ndarray, n_observed: ndarray) -> tuple[ndarray, ndarray]:
    """Fit equal correlations to the scores (R, T), of which ``n_observed`` (T,) are not NaN.

    Return the sum over the series (T,), scaled to variance 1, and the mean pairwise correlation.
    """
    totals = np.nansum(scores, axis=0)
    n_pairs = (n_observed * (n_observed - 1.0)).sum()
    cross_products = (totals**2).sum() - np.nansum(scores**2)
    mean_correlation = np.clip(cross_products / max(n_pairs, 1), 0, 1)
    total_variance = n_observed * (1 + (n_observed - 1) * mean_correlation)
    return totals / np.sqrt(total_variance), mean_correlation


def _unit_rows(rows: ndarray) -> ndarray:
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _disattenuated(scores: ndarray, retained: ndarray) -> ndarray:
    """Correct rows of scores (R, T), each of length 1, for the attenuation of their correlations.

    The share of each row that the significant principal components explain is raised, by about
    ``1 / retained`` (R,). A component is significant if its singular value is beyond the largest
    that pure noise gives, which is the upper edge of the Marchenko-Pastur law.
    """
    n_series, n_steps = scores.shape
    _, singular_values, components = np.linalg.svd(scores, full_matrices=False)
    noise_edge = 1 + np.sqrt(n_series / n_steps)
    significant = components[singular_values > 1.05 * noise_edge]
    common = scores @ significant.T @ significant
    share = (common**2).sum(axis=1, keepdims=True).clip(1e-6, 1 - 1e-6)

    # Even a row that is independent of the others has some share in their components.
    chance_share = len(significant) / n_steps
    raised = share + (share - chance_share).clip(0) * (1 / retained[:, None] - 1)
    raised = np.maximum(share, raised.clip(max=_MAX_COMMON_SHARE))
    common_gain = np.sqrt(raised / share)
    specific_gain = np.sqrt((1 - raised) / (1 - share))
    return np.asarray(common_gain * common + specific_gain * (scores - common), np.float32)


def retained_correlation(residuals: ndarray) -> ndarray:
    """Measure the share (R,) of a correlation in the copula that is left in the values.

    Counts and skewed sales are less correlated than the normal scores behind them. The share is
    the squared correlation of a normal probability plot of the residuals (R, T). It is 1 for normal
    residuals, and is kept at 0.2 or more.
    """
    ordered = np.ma.masked_invalid(np.sort(residuals, axis=1))
    n_observed = np.maximum(ordered.count(axis=1, keepdims=True), 1)
    plotting_positions = (np.arange(residuals.shape[1]) + 0.5) / n_observed
    normal_scores = ndtri(plotting_positions.clip(max=0.9999))
    correlation = (ordered * normal_scores).mean(axis=1) / ordered.std(axis=1)
    return np.asarray((correlation**2).filled(1).clip(0.2, 1))


def _standard_scores(rows: ndarray) -> ndarray:
    """Standardise and clip each of the rows (R, T). A constant row becomes NaN."""
    scores = np.ma.masked_invalid(rows)
    # Clipping changes the mean and the standard deviation, so this is done twice.
    for _ in range(2):
        scores = scores - scores.mean(axis=1, keepdims=True)
        scores = scores / np.ma.masked_less(scores.std(axis=1, keepdims=True), 1e-9)
        scores = scores.clip(-_MAX_SCORE, _MAX_SCORE)
    return np.asarray(scores.filled(np.nan), np.float32)
