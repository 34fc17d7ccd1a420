"""Regress a block of series on some terms, robustly and net of each series' moving level.

The model is ``link(values) = level + coefficients @ columns + noise``. The *link* is the scale on
which effects add up: ``log(values / unit + shift)``, rescaled so that an effect is roughly a share
of the usual level. A shift of 0 makes effects multiply, and an infinite one makes them add.

The level is removed by exponential smoothing: the target's one-step errors are regressed on those
of the columns (see ``smoothing``). The fit is iteratively reweighted least squares. Each round

1. fits the coefficients under the present sample weights,
2. chooses each series' smoothing rate for the residuals, and a partial first-order autoregressive
   filter for the errors that remain, and
3. weights down outliers as a Student's t distribution does, and also volatile stretches.

Shapes: R series, T steps, F regression columns, and n targets or links for each series. A *packed*
array has each series' observed steps at the end of its row, with zeros before them.
"""

import numpy as np
from numpy import ndarray
from scipy.ndimage import uniform_filter1d

from skdelta.preprocessing.effects.link import SHIFTS, Link, average_shift
from skdelta.preprocessing.effects.regression import Variances, shared_mean, solve
from skdelta.preprocessing.effects.series import SeriesBlock
from skdelta.preprocessing.effects.smoothing import RATES, Observed
from skdelta.preprocessing.effects.terms import Term, design

# A step's weight halves with its age, over the longer of these two spans.
_HALF_LIFE_STEPS = 10_000
_HALF_LIFE_SEASONS = 1500
_LEAD_SHARES = 0.2, 0.45, 0.9  # of the horizon; uneven, so that they are not all whole seasons
_SLOW_RATE = RATES[2]  # the first guess for noise around a steady level
_QUICK_RATE = RATES[-1]  # the first guess for a level that walks or jumps
_RATE_PENALTY = 0.02  # share by which a quicker rate must cut the errors, as it hides slow effects
# This share of the errors' autocorrelation is filtered out. Filtering out all of it would be close
# to differencing the errors, after which only sudden effects show.
_WHITENED_SHARE = 0.4
_DEGREES_OF_FREEDOM = 3.0  # of the errors' t distribution
_VOLATILE_VARIANCE = 8.0  # times the usual squared error, at which a stretch has half the weight
_STRETCH_WIDTH_RANGE = 8, 48  # steps; a stretch is two seasons long, within these limits
_OUTLIER_SIZE = 5.0  # standard deviations, beyond which an error adds no more to its stretch
_FEWEST_ERRORS = 6  # that a series needs for its noise to be estimated
_LEAST_NOISE = 1e-4  # as a share of the level; float32 columns cannot be fitted more closely
_AUTOCORRELATION_RANGE = 0.15, 0.95  # errors are always a little more dependent than lag 1 shows
_RIDGE = 1e-4  # just enough for a solution to be defined
_LINK_EVIDENCE = 2.0  # log-likelihood by which another link must beat the additive one
_MOST_LINK_EVIDENCE = 20.0  # the most log-likelihood that one series can count against a link
# The columns of these kinds of term are 0, or nearly constant, on most steps.
_RARE_KINDS = "event", "each holiday", "holiday", "around holiday", "days off", "leads", "before"


class EffectRegression:
    """The state of a robust regression, which its methods update in place.

    Call ``choose_link`` first, which makes the first fit. Then ``extend`` may add terms, ``refine``
    does further rounds, and ``keep`` drops terms. All arrays over steps are packed, except
    ``values`` (R, T) and ``observed.mask``. The values have NaN at the missing steps.
    """

    block: SeriesBlock  # the ticks, dates and covariates from which the columns are made
    terms: list[Term]
    term_of_column: ndarray  # (F,) the number of each column's term
    columns: ndarray  # (R, F, T)
    column_errors: ndarray  # (R, F, T) the columns' whitened one-step errors: the regressors
    link: Link  # (R,) in each field
    link_support: ndarray | float  # the panel's mean log-likelihood of each of ``SHIFTS``, or 0.0
    is_amount: ndarray  # (R,) whether the series is of a sort on which effects could multiply
    target: ndarray  # (R, 1, T) the values on the link, centred
    target_errors: ndarray  # (R, 1, T) their whitened one-step errors: the response
    coefficients: ndarray  # (R, F)
    noise_variance: ndarray  # (R,) inflated for autocorrelation; infinite if errors are too few
    n_errors: ndarray  # (R,) the number of one-step errors: one for each value but the first
    rates: ndarray  # (R,) the smoothing rates, each one of ``RATES``, which go from slow to quick
    leads: list[int]  # three leads, at which a rate's forecasts are scored
    ar_coefficient: ndarray  # (R, 1, 1) the share of each error that whitening takes off the next
    recency_weight: ndarray  # (R, T) falls with a step's age, and is 0 where there is no error
    sample_weight: ndarray  # (R, T) that, times the weights for outliers and volatile stretches
    _is_common: ndarray  # (F,) whether a column is the same in every series

    def __init__(
        self, block: SeriesBlock, values: ndarray, terms: list[Term], sp: int, horizon: int
    ) -> None:
        n_series, n_steps = values.shape
        self.values = values
        self.sp = sp
        self.observed = Observed(~np.isnan(values))
        has_error = self.observed.n_earlier > 0
        self.n_errors = has_error.sum(axis=1)
        half_life = max(_HALF_LIFE_STEPS, _HALF_LIFE_SEASONS * sp)
        n_halvings = np.arange(n_steps)[::-1] / half_life
        self.recency_weight = (has_error * 0.5**n_halvings).astype(np.float32)
        self.sample_weight = self.recency_weight
        longest_lead = min(horizon, n_steps // 10)
        self.leads = [max(round(share * longest_lead), 1) for share in _LEAD_SHARES]
        self.rates = np.full(n_series, _SLOW_RATE)
        self.ar_coefficient = np.zeros((n_series, 1, 1), np.float32)
        self._build_columns(block, terms)

    def choose_link(self, may_multiply: bool, support: ndarray | float | None) -> None:
        """Choose each series' link function and smoothing rate, and make the first fit.

        The link is an average by one-step likelihood, with the panel's ``support`` for each of
        ``SHIFTS`` as a log prior. If that is None, these series are the panel. Without
        ``may_multiply``, only the additive link is tried.
        """
        links = _links_to_try(self.values, may_multiply)
        self.is_amount = np.isfinite(links.shift).any(axis=1)
        targets, adjustment = _on_links(self.values, self.observed, links)
        slow_fit, slow_likelihood = self._fit_at_rate(targets, _SLOW_RATE, adjustment)
        quick_fit, quick_likelihood = self._fit_at_rate(targets, _QUICK_RATE, adjustment)

        scores = np.maximum(slow_likelihood, quick_likelihood)
        scores = (scores - scores.max(axis=1, keepdims=True)).clip(-_MOST_LINK_EVIDENCE)
        # If no series is an amount, only the additive link was fitted, and it stands in for all.
        scores = np.broadcast_to(scores, (len(scores), len(SHIFTS)))
        self.link_support = scores.mean(axis=0) if support is None else support
        log_posterior = scores + self.link_support
        self.link = Link(links.unit, average_shift(links.shift, log_posterior))
        chosen_link = Link(links.unit, self.link.shift[:, None])
        self.target, _ = _on_links(self.values, self.observed, chosen_link)

        # The fit on the likeliest link is close enough to choose the rate by.
        rows = np.arange(len(scores))
        likeliest = log_posterior.argmax(axis=1).clip(max=targets.shape[1] - 1)
        is_quick = (quick_likelihood > slow_likelihood)[rows, likeliest, None]
        fit = np.where(is_quick, quick_fit[rows, likeliest], slow_fit[rows, likeliest])
        self._choose_rates(targets[rows, likeliest, None] - fit[:, None] @ self.columns)
        n_columns_in_use = (self.column_errors != 0).any(axis=2).sum(axis=1)
        self.coefficients = self._weighted_least_squares(self.target)[:, 0]
        self._reweigh(n_columns_in_use)

    def extend(self, block: SeriesBlock, terms: list[Term]) -> None:
        """Replace the terms by a wider list. The coefficients must then be fitted again."""
        self._build_columns(block, terms)
        # Steps that looked like outliers may be the new terms' events, so they regain their weight.
        # An event is a step at which a rare column jumps by most of the way from 0 to 1, or back.
        is_rare = np.array([term.kind in _RARE_KINDS for term in terms])[self.term_of_column]
        is_event = (np.abs(self.column_errors[:, is_rare]) > 0.5).any(axis=1)
        self.sample_weight = np.where(is_event, self.recency_weight, self.sample_weight)

    def refine(self, variances: Variances) -> None:
        """Do one round of reweighted least squares, under a prior with these variances."""
        gram, moment = self.normal_equations()
        mean = shared_mean(gram, moment, variances)
        coefficients = solve(gram, moment, mean, variances.series, self.term_of_column)
        self.coefficients = coefficients.astype(np.float32)
        # These are a ridge regression's degrees of freedom, as if its columns were uncorrelated.
        # All series pay for the panel's mean together, so each counts a share of its variance.
        prior_variance = variances.series + variances.panel / len(gram)
        signal_to_noise = prior_variance * np.einsum("rii->ri", gram)
        n_effective_coefficients = (signal_to_noise / (1 + signal_to_noise)).sum(axis=1)
        self._choose_rates(self.residuals())
        self._reweigh(n_effective_coefficients)

    def keep(self, is_needed: ndarray) -> ndarray:
        """Keep only the terms with a needed column (F,), and return their columns' old numbers.

        The coefficients still belong to the old columns, so they must then be fitted again.
        """
        kept_terms = np.unique(self.term_of_column[is_needed])
        kept = np.flatnonzero(np.isin(self.term_of_column, kept_terms))
        self.terms = [self.terms[i] for i in kept_terms]
        self.term_of_column = kept_terms.searchsorted(self.term_of_column[kept])
        self.columns = self.columns[:, kept]
        self.column_errors = self.column_errors[:, kept]
        self._is_common = self._is_common[kept]
        return kept

    def columns_of(self, *terms: Term) -> ndarray:
        """Return the numbers of the columns that belong to these terms."""
        numbers = [np.flatnonzero(self.term_of_column == self.terms.index(x)) for x in terms]
        return np.concatenate([np.zeros(0, int), *numbers])

    def residuals(self) -> ndarray:
        """Return the target less the fitted effects (R, 1, T). The level is still in it."""
        return np.asarray(self.target - self.coefficients[:, None] @ self.columns)

    def normal_equations(self, steps: slice = np.s_[:]) -> tuple[ndarray, ndarray]:
        """Return the weighted X'X (R, F, F) and X'y (R, F), over the variance of the noise."""
        root_weight = np.sqrt(self.sample_weight[:, None, steps])
        regressors = self.column_errors[..., steps] * root_weight
        response = self.target_errors[..., steps] * root_weight
        gram = regressors @ regressors.mT
        moment = (regressors @ response.mT)[..., 0]
        noise_variance = self.noise_variance.astype(np.float64)
        return gram / noise_variance[:, None, None], moment / noise_variance[:, None]

    def smoothing_errors(self, packed: ndarray, lead: int) -> ndarray:
        """Return the errors of forecasting (R, n, T) ``lead`` steps ahead at each series' rate."""
        return self.observed.errors(packed, self.observed.levels(packed, self.rates), lead)

    def smoothing_errors_of_columns(self, lead: int) -> ndarray:
        """Return ``smoothing_errors`` of the columns. Common ones are smoothed once per rate."""
        rates, rate_of_series = np.unique(self.rates, return_inverse=True)
        if not self._is_common.any() or 2 * len(rates) > len(self.rates):
            return self.smoothing_errors(self.columns, lead)
        # Common columns are the same in all series, so the first few series stand in for the rates.
        observed = Observed(self.observed.mask[: len(rates)])
        common = self.columns[: len(rates), self._is_common]
        errors_by_rate = observed.errors(common, observed.levels(common, rates), lead)
        errors = np.empty_like(self.columns)
        errors[:, self._is_common] = errors_by_rate[rate_of_series]
        errors[:, ~self._is_common] = self.smoothing_errors(self.columns[:, ~self._is_common], lead)
        return errors

    def whitened_errors(self, packed: ndarray) -> ndarray:
        """Return the one-step errors of (R, n, T), less what each carries over to the next."""
        return self._whiten(self.smoothing_errors(packed, 1))

    def _whiten(self, errors: ndarray) -> ndarray:
        """Apply the autoregressive filter to errors (R, n, T) in place, and return them."""
        if self.ar_coefficient.any():
            errors[..., 1:] -= self.ar_coefficient * errors[..., :-1]
        return errors

    def _build_columns(self, block: SeriesBlock, terms: list[Term]) -> None:
        """Compute the terms' columns, and their errors at the present smoothing rates."""
        self.block = block
        self.terms = list(terms)
        columns, self.term_of_column = design(terms, block)
        self.columns = self.observed.pack(columns)
        has_same_steps = self.observed.mask.all() and block.have_same_ticks
        # Covariates (a term's features) and fitted seasonal curves differ between series.
        reads_only_dates = np.array([not (term.features or term.by_season) for term in terms])
        self._is_common = reads_only_dates[self.term_of_column] & has_same_steps
        self._update_column_errors()

    def _update_column_errors(self) -> None:
        self.column_errors = self._whiten(self.smoothing_errors_of_columns(1))

    def _fit_at_rate(
        self, targets: ndarray, rate: float, adjustment: ndarray
    ) -> tuple[ndarray, ndarray]:
        """Set all series to one smoothing rate, and fit the targets (R, n, T) with no prior.

        Return the coefficients (R, n, F), and the log-likelihoods (R, n) plus the ``adjustment``.
        """
        if rate != self.rates[0]:
            self.rates[:] = rate
            self._update_column_errors()
        coefficients = self._weighted_least_squares(targets)
        errors = self.smoothing_errors(targets - coefficients @ self.columns, 1)
        return coefficients, self._log_likelihood(errors) + adjustment

    def _weighted_least_squares(self, targets: ndarray) -> ndarray:
        """Return the coefficients (R, n, F) of targets (R, n, T), with no prior."""
        root_weight = np.sqrt(self.sample_weight[:, None])
        responses = self.whitened_errors(targets) * root_weight
        return least_squares(responses, self.column_errors * root_weight)

    def _log_likelihood(self, errors: ndarray) -> ndarray:
        """Return the Laplace log-likelihood (R, n) of errors (R, n, T), up to a constant."""
        scale = np.abs(errors).sum(axis=2) / np.maximum(self.n_errors, 1)[:, None]
        return np.asarray(-self.n_errors[:, None] * np.log(scale + _LEAST_NOISE / 10))

    def _choose_rates(self, residuals: ndarray) -> None:
        """Give each series the rate that best forecasts its residuals (R, 1, T) at the leads."""
        scores = []
        for i, rate in enumerate(RATES):
            levels = self.observed.levels(residuals, np.full(len(residuals), rate))
            errors_by_lead = (self.observed.errors(residuals, levels, x) for x in self.leads)
            score = np.mean([self._log_likelihood(x)[:, 0] for x in errors_by_lead], axis=0)
            scores.append(score - _RATE_PENALTY * i * self.n_errors)
        self.rates = np.array(RATES)[np.argmax(scores, axis=0)]
        autocorrelation = _autocorrelation(self.smoothing_errors(residuals, 1)[:, 0]).clip(0)
        self.ar_coefficient = (_WHITENED_SHARE * autocorrelation)[:, None, None]
        self._update_column_errors()
        self.target_errors = self.whitened_errors(self.target)

    def _reweigh(self, n_coefficients: ndarray) -> None:
        """Weight down outliers and unusually volatile stretches, and estimate the noise again.

        ``n_coefficients`` (R,) is the effective number of coefficients that were fitted.
        """
        n_errors = np.maximum(self.n_errors, 1)
        errors = (self.target_errors - self.coefficients[:, None] @ self.column_errors)[:, 0]
        # The factor turns a normal distribution's clipped mean absolute error into its deviation.
        robust_std = 1.3 * np.abs(_clipped(errors, n_errors)).sum(axis=1) / n_errors
        squares = (errors / (robust_std[:, None] + _LEAST_NOISE).astype(np.float32)) ** 2
        width = int(np.clip(2 * self.sp, *_STRETCH_WIDTH_RANGE))
        local_variance = uniform_filter1d(squares.clip(max=_OUTLIER_SIZE**2), width, axis=1)
        t_weight = self.recency_weight * (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM + squares)
        self.sample_weight = t_weight / (1 + (local_variance / _VOLATILE_VARIANCE) ** 2)
        self.noise_variance = self._estimate_noise(errors, n_coefficients)

    def _estimate_noise(self, errors: ndarray, n_coefficients: ndarray) -> ndarray:
        """Estimate the variance (R,) of the noise from the fit's whitened errors (R, T)."""
        n_errors = np.maximum(self.n_errors, 1)
        weighted_errors = errors * np.sqrt(self.sample_weight)
        n_spare = self.sample_weight.sum(axis=1) * np.maximum(1 - n_coefficients / n_errors, 0)
        # With about as many columns as steps, the fit says little about the noise. The estimate
        # then falls back on half the variance of the errors of smoothing alone.
        smoothing_variance = (self.target_errors[:, 0] ** 2).sum(axis=1) / n_errors
        n_fallback = np.exp(-n_spare / 4)
        sum_of_squares = (weighted_errors**2).sum(axis=1) + n_fallback * smoothing_variance / 2
        variance = sum_of_squares / (n_spare + n_fallback)
        # Autocorrelated errors are less evidence than their number suggests.
        autocorrelation = _autocorrelation(weighted_errors).clip(*_AUTOCORRELATION_RANGE)
        variance = (variance + _LEAST_NOISE**2) * (1 + autocorrelation) / (1 - autocorrelation)
        return np.where(self.n_errors >= _FEWEST_ERRORS, variance, np.inf)


def least_squares(targets: ndarray, columns: ndarray) -> ndarray:
    """Return the least-squares coefficients (R, n, F) of targets (R, n, T) on columns (R, F, T)."""
    gram = (columns @ columns.mT).astype(np.float64)
    diagonal = np.einsum("rii->ri", gram)  # a writable view
    diagonal += _RIDGE * (diagonal + 1)
    return np.linalg.solve(gram, columns @ targets.mT).mT.astype(np.float32)


def _clipped(errors: ndarray, n_errors: ndarray) -> ndarray:
    """Clip errors (R, T) at three times their mean absolute value."""
    limit = (3 * np.abs(errors).sum(axis=1) / n_errors).astype(np.float32)[:, None]
    return errors.clip(-limit, limit)


def _autocorrelation(errors: ndarray) -> ndarray:
    """Return the lag-1 autocorrelation (R,) of errors (R, T), with outliers clipped."""
    errors = _clipped(errors, np.maximum((errors != 0).sum(axis=1), 1))
    products = (errors[:, 1:] * errors[:, :-1]).sum(axis=1)
    return np.asarray(products / ((errors**2).sum(axis=1) + 1e-20))


def _links_to_try(values: ndarray, may_multiply: bool) -> Link:
    """List the links to try for values (R, T), as a unit (R,) and shifts (R, n).

    A link that is not defined for a series' values is replaced by the additive one.
    """
    n_values = np.maximum((~np.isnan(values)).sum(axis=1), 1)
    mean = np.nansum(values, axis=1) / n_values
    lowest = np.fmin.reduce(values, axis=1)
    is_amount = (lowest >= 0) & (mean > 0) & may_multiply
    # Where the level means nothing, four mean absolute deviations stand in for it.
    spread = 4 * np.nansum(np.abs(values - mean[:, None]), axis=1) / n_values
    unit = np.where(is_amount, mean, spread)
    shifts = np.where(is_amount[:, None], SHIFTS, np.inf)
    if not is_amount.any():
        shifts = shifts[:, :1]
    is_positive = lowest[:, None] > 0
    shifts = np.where((shifts == 0) & ~is_positive, np.inf, shifts)
    return Link(np.where(unit > 0, unit, 1.0), shifts)


def _on_links(values: ndarray, observed: Observed, links: Link) -> tuple[ndarray, ndarray]:
    """Return the packed, centred values (R, n, T) on each link, and an adjustment (R, n).

    The adjustment is added to a link's log-likelihood. It is the log-Jacobian, which makes errors
    on two links comparable, less a penalty for any link but the additive one.
    """
    n_values = np.maximum(observed.mask.sum(axis=1), 1)[:, None]
    targets = Link(links.unit[:, None, None], links.shift[..., None]).to_link(values[:, None])
    totals = np.nansum(targets, axis=2)
    # The log of the link's slope is -target / (1 + shift). The last factor scales its sum from the
    # number of values to the number of errors, which is one fewer.
    log_jacobian = -totals / (1 + links.shift) * (1 - 1 / n_values)
    penalty = _LINK_EVIDENCE * np.isfinite(links.shift)
    targets -= (totals / n_values)[..., None]
    return observed.pack(targets.astype(np.float32)), log_jacobian - penalty
