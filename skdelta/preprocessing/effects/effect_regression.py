"""A robust regression of plain history's errors on those of each column."""

import numpy as np
from numpy import ndarray
from scipy.ndimage import uniform_filter1d

from skdelta.preprocessing.effects.link import SHIFTS, Link, average_shift
from skdelta.preprocessing.effects.regression import Variances, shared_mean, solve
from skdelta.preprocessing.effects.series import Tracks
from skdelta.preprocessing.effects.smoothing import RATES, Observed
from skdelta.preprocessing.effects.terms import Term, design

_HALF_LIFE = 10_000, 1500  # of a row's weight: the longer of these steps and these seasons
_LEADS = 0.2, 0.45, 0.9  # of the horizon; uneven, so that they are not all whole seasons
_FIRST_RATES = RATES[2], RATES[-1]  # for noise around a level; for one that walks or jumps
_HASTE = 0.02  # share by which a quicker level must cut the errors, since it hides slow effects
_CARRIED = 0.4  # of an error's correlation with the next; with all, only sudden effects would show
_TAILS = 3.0  # degrees of freedom of the errors
_STORM = 8.0  # times the usual squared error, at which a whole stretch counts for half
_STORM_WIDTH = 8, 48  # steps: two seasons, within these
_GROSS = 5.0  # usual errors, beyond which one is an outlier and not part of a stretch
_FEWEST_ERRORS = 6  # in a track, to estimate its noise from
_LEAST_NOISE = 1e-4  # of the level; float32 columns cannot be fitted more closely
_ALIKE = 0.15, 0.95  # errors always run together a little more than their first lag shows
_RIDGE = 1e-4  # just enough for a solution to be defined
_LINK_EVIDENCE = 2.0  # log-likelihood by which another link must beat plain addition
_LINK_VOTE = 20.0  # the most by which one track can speak against a link for the panel
_RARE_KINDS = "event", "each holiday", "holiday", "around holiday", "days off", "leads", "before"


class EffectRegression:
    """Its arrays are packed, as ``Observed`` does it."""

    terms: list[Term]
    owners: ndarray  # (F,) the number of each column's term
    columns: ndarray  # (R, F, T)
    filtered: ndarray  # (R, F, T) their one-step errors
    _is_common: ndarray  # (F,) whether a column is the same in every track

    def __init__(
        self, tracks: Tracks, values: ndarray, terms: list[Term], sp: int, horizon: int
    ) -> None:
        n_tracks, n_steps = values.shape
        self.values, self.sp, self.observed = values, sp, Observed(~np.isnan(values))
        self.n_errors = (self.observed.age > 0).sum(axis=1)
        ages = np.arange(n_steps)[::-1] / max(_HALF_LIFE[0], _HALF_LIFE[1] * sp)
        self.trust = self.recency = ((self.observed.age > 0) * 0.5**ages).astype(np.float32)
        self.leads = [max(round(x * min(horizon, n_steps // 10)), 1) for x in _LEADS]
        self.rates = np.full(n_tracks, _FIRST_RATES[0])
        self.carry = np.zeros((n_tracks, 1, 1), np.float32)
        self._lay_out(tracks, terms)

    def choose_link(self, may_multiply: bool, support: ndarray | float | None) -> None:
        """Choose each track's link and smoothing rate by one-step likelihood.

        The link is an average by likelihood, and leans towards the panel's ``support`` for each of
        ``SHIFTS``. If that is None, these tracks are the panel.
        """
        links = _links(self.values, may_multiply)
        self.is_amount = np.isfinite(links.shift).any(axis=1)  # whether effects could multiply
        targets, bonus = _on_links(self.values, self.observed, links)
        likelihoods, fits = [], []
        for rate in _FIRST_RATES:
            if rate != self.rates[0]:
                self.rates[:] = rate
                self.filtered = self._whitened(self.missed_columns(1))
            fits.append(self._least_squares(targets))
            residuals = targets - fits[-1] @ self.columns
            likelihoods.append(self._log_likelihood(self.missed(residuals, 1)) + bonus)
        scores = np.maximum(*likelihoods)
        scores = (scores - scores.max(axis=1, keepdims=True)).clip(-_LINK_VOTE)
        scores = np.broadcast_to(scores, (len(scores), len(SHIFTS)))
        self.link_support = scores.mean(axis=0) if support is None else support
        self.link = Link(links.unit, average_shift(links.shift, scores + self.link_support))
        self.target = _on_links(
            self.values, self.observed, Link(links.unit, self.link.shift[:, None])
        )[0]

        # The fit on the nearest link is close enough to choose the rate by.
        rows, nearest = np.arange(len(scores)), (scores + self.link_support).argmax(axis=1)
        nearest = nearest.clip(max=targets.shape[1] - 1)
        is_quick = (likelihoods[1] > likelihoods[0])[rows, nearest, None]
        fit = np.where(is_quick, fits[1][rows, nearest], fits[0][rows, nearest])
        self._choose_rates(targets[rows, nearest, None] - fit[:, None] @ self.columns)
        n_columns = (self.filtered != 0).any(axis=2).sum(axis=1)
        self._reweigh(self._least_squares(self.target)[:, 0], n_columns)

    def extend(self, tracks: Tracks, terms: list[Term]) -> None:
        """Rows that looked like outliers may be the new terms' events, so they start anew."""
        self._lay_out(tracks, terms)
        is_rare = np.array([term.kind in _RARE_KINDS for term in terms])[self.owners]
        is_event = (np.abs(self.filtered[:, is_rare]) > 0.5).any(axis=1)
        self.trust = np.where(is_event, self.recency, self.trust)

    def refine(self, variances: Variances, mean: ndarray | None = None) -> None:
        """Fit under that prior, and judge the level and the noise by what is then left."""
        gram, moment = self.evidence()
        mean = shared_mean(gram, moment, variances) if mean is None else mean
        found = solve(gram, moment, mean, variances.own, self.owners).astype(np.float32)
        signal = (variances.own + variances.shared / len(gram)) * np.einsum("rii->ri", gram)
        self._choose_rates(self.target - found[:, None] @ self.columns)
        self._reweigh(found, (signal / (1 + signal)).sum(axis=1))

    def keep(self, is_live: ndarray) -> ndarray:
        """Drop the terms that have no live column. Returns the columns that are left."""
        live = np.unique(self.owners[is_live])
        kept = np.flatnonzero(np.isin(self.owners, live))
        self.terms = [self.terms[i] for i in live]
        self.owners = live.searchsorted(self.owners[kept])
        self.columns, self.filtered = self.columns[:, kept], self.filtered[:, kept]
        self._is_common = self._is_common[kept]
        return kept

    def of_terms(self, *terms: Term) -> ndarray:
        """The numbers of their columns."""
        found = [np.flatnonzero(self.owners == self.terms.index(term)) for term in terms]
        return np.concatenate([np.zeros(0, int), *found])

    def residuals(self) -> ndarray:
        """(R, 1, T), with the level still in them."""
        return np.asarray(self.target - self.coefficients[:, None] @ self.columns)

    def evidence(self, steps: slice = np.s_[:]) -> tuple[ndarray, ndarray]:
        """X'X and X'y over the variance of the noise."""
        root = np.sqrt(self.trust[:, None, steps])
        columns, target = self.filtered[..., steps] * root, self.filtered_target[..., steps] * root
        gram, moment = columns @ columns.mT, (columns @ target.mT)[..., 0]
        noise = self.noise.astype(np.float64)
        return gram / noise[:, None, None], moment / noise[:, None]

    def missed(self, packed: ndarray, lead: int) -> ndarray:
        return self.observed.errors(packed, self.observed.levels(packed, self.rates), lead)

    def missed_columns(self, lead: int) -> ndarray:
        """Give ``missed`` of the columns. Those that all tracks share are smoothed once a rate."""
        rates, rate_of_track = np.unique(self.rates, return_inverse=True)
        if not self._is_common.any() or 2 * len(rates) > len(self.rates):
            return self.missed(self.columns, lead)
        few = Observed(self.observed.mask[: len(rates)])
        common = self.columns[: len(rates), self._is_common]
        errors = np.empty_like(self.columns)
        errors[:, self._is_common] = few.errors(common, few.levels(common, rates), lead)[
            rate_of_track
        ]
        errors[:, ~self._is_common] = self.missed(self.columns[:, ~self._is_common], lead)
        return errors

    def errors(self, packed: ndarray) -> ndarray:
        """A step ahead, less what each error carries over to the next."""
        return self._whitened(self.missed(packed, 1))

    @staticmethod
    def regress(targets: ndarray, columns: ndarray) -> ndarray:
        """Give least-squares coefficients (R, n, F) of targets (R, n, T) on columns (R, F, T)."""
        gram, moment = (columns @ columns.mT).astype(np.float64), columns @ targets.mT
        diagonal = np.einsum("rii->ri", gram)
        diagonal += _RIDGE * (diagonal + 1)
        return np.linalg.solve(gram, moment).mT.astype(np.float32)

    def _whitened(self, errors: ndarray) -> ndarray:
        if self.carry.any():
            errors[..., 1:] -= self.carry * errors[..., :-1]
        return errors

    def _lay_out(self, tracks: Tracks, terms: list[Term]) -> None:
        columns, self.owners = design(terms, tracks)
        self.tracks, self.terms, self.columns = tracks, list(terms), self.observed.pack(columns)
        has_same_steps = self.observed.mask.all() and tracks.have_same_ticks
        is_of_dates = np.array([not (term.features or term.by_season) for term in terms])
        self._is_common = is_of_dates[self.owners] & has_same_steps
        self.filtered = self._whitened(self.missed_columns(1))

    def _least_squares(self, targets: ndarray) -> ndarray:
        """(R, n, F)."""
        root = np.sqrt(self.trust[:, None])
        return self.regress(self.errors(targets) * root, self.filtered * root)

    def _log_likelihood(self, errors: ndarray) -> ndarray:
        """(R, n), under a Laplace law."""
        size = np.abs(errors).sum(axis=2) / np.maximum(self.n_errors, 1)[:, None]
        return np.asarray(-self.n_errors[:, None] * np.log(size + _LEAST_NOISE / 10))

    def _choose_rates(self, residuals: ndarray) -> None:
        scores = []
        for i, rate in enumerate(RATES):
            levels = self.observed.levels(residuals, np.full(len(residuals), rate))
            errors = (self.observed.errors(residuals, levels, lead) for lead in self.leads)
            score = np.mean([self._log_likelihood(x)[:, 0] for x in errors], axis=0)
            scores.append(score - _HASTE * i * self.n_errors)
        self.rates = np.array(RATES)[np.argmax(scores, axis=0)]
        self.carry = (_CARRIED * _alike(self.missed(residuals, 1)[:, 0]).clip(0))[:, None, None]
        self.filtered = self._whitened(self.missed_columns(1))
        self.filtered_target = self.errors(self.target)

    def _reweigh(self, coefficients: ndarray, n_fitted: ndarray) -> None:
        """Trust outliers less, and stretches in which a series did as it never otherwise does."""
        self.coefficients, count = coefficients, np.maximum(self.n_errors, 1)
        errors = (self.filtered_target - coefficients[:, None] @ self.filtered)[:, 0]
        usual = 1.3 * np.abs(_clipped(errors, count)).sum(axis=1) / count  # a normal's deviation
        squares = (errors / (usual[:, None] + _LEAST_NOISE).astype(np.float32)) ** 2
        width = int(np.clip(2 * self.sp, *_STORM_WIDTH))
        nearby = uniform_filter1d(squares.clip(max=_GROSS**2), width, axis=1)
        self.trust = self.recency * (_TAILS + 1) / (_TAILS + squares) / (1 + (nearby / _STORM) ** 2)

        trusted = errors * np.sqrt(self.trust)
        n_spare = self.trust.sum(axis=1) * np.maximum(1 - n_fitted / count, 0)
        # With about as many columns as rows the fit says little of the noise; plain history's does.
        n_plain, plain = np.exp(-n_spare / 4), (self.filtered_target[:, 0] ** 2).sum(axis=1) / count
        noise = ((trusted**2).sum(axis=1) + n_plain * plain / 2) / (n_spare + n_plain)
        # Errors that run together are less evidence than their number.
        alike = _alike(trusted).clip(*_ALIKE)
        noise = (noise + _LEAST_NOISE**2) * (1 + alike) / (1 - alike)
        self.noise = np.where(self.n_errors >= _FEWEST_ERRORS, noise, np.inf)


def _clipped(errors: ndarray, count: ndarray | int) -> ndarray:
    """(R, T), within three times their mean size."""
    limit = (3 * np.abs(errors).sum(axis=1) / count).astype(np.float32)[:, None]
    return errors.clip(-limit, limit)


def _alike(errors: ndarray) -> ndarray:
    """(R,): the correlation of each error with the next."""
    errors = _clipped(errors, np.maximum((errors != 0).sum(axis=1), 1))
    products = (errors[:, 1:] * errors[:, :-1]).sum(axis=1)
    return np.asarray(products / ((errors**2).sum(axis=1) + 1e-20))


def _links(values: ndarray, may_multiply: bool) -> Link:
    """List the links to try, as a unit (R,) and shifts (R, n). One that cannot serve adds."""
    count = np.maximum((~np.isnan(values)).sum(axis=1), 1)
    mean, low = np.nansum(values, axis=1) / count, np.fmin.reduce(values, axis=1)
    is_amount = (low >= 0) & (mean > 0) & may_multiply
    # Where the level means nothing, four mean deviations stand in for it.
    unit = np.where(is_amount, mean, 4 * np.nansum(np.abs(values - mean[:, None]), axis=1) / count)
    shifts = np.where(is_amount[:, None], SHIFTS, np.inf)[:, : None if is_amount.any() else 1]
    shifts = np.where((shifts == 0) & ~(low[:, None] > 0), np.inf, shifts)
    return Link(np.where(unit > 0, unit, 1.0), shifts)


def _on_links(values: ndarray, observed: Observed, links: Link) -> tuple[ndarray, ndarray]:
    """Give the centred values (R, n, T) on each link, and what each adds to the log-likelihood."""
    count, shifts = np.maximum(observed.mask.sum(axis=1), 1), links.shift
    each = Link(links.unit[:, None, None], shifts[..., None])
    targets = each.to_link(values[:, None])
    totals = np.nansum(targets, axis=2)
    # The log of the link's slope makes errors on two links comparable.
    bonus = -totals / (1 + shifts) * (1 - 1 / count[:, None]) - _LINK_EVIDENCE * np.isfinite(shifts)
    targets -= (totals / count[:, None])[..., None]
    return observed.pack(targets.astype(np.float32)), bonus
