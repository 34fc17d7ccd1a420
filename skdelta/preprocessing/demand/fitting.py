"""Choose the terms of the Poisson regression, and judge how far its forecast should count.

Terms are chosen by automatic relevance determination, on a sample of the tracks. That also gives
the prior (empirical Bayes) under which every other track is then fitted on its own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.demand.poisson import MEMORIES, PoissonRegression
from skdelta.preprocessing.effects.regression import Variances, choose_variances
from skdelta.preprocessing.effects.series import Tracks, TypicalVariation
from skdelta.preprocessing.effects.signs import coefficient_bounds
from skdelta.preprocessing.effects.terms import CYCLES, SEASON, YEARLY, Term, design

LEAST_NOISE = 0.15  # a coefficient of variation, below which the network needs no help
SPARSE_SHARE = 0.35  # of zeros, from which the demand model stands alone

_MEMORY_PRIOR = np.array([0.35, 0.25, 0.2, 0.1, 0.1])
_BROAD_VARIANCE = 0.1  # of a coefficient, before the data have chosen one
_OWN_VARIANCE = 1.0  # of a coefficient that is plain in one track
_EVIDENCE = {SEASON: 1.0, CYCLES: 2.0, YEARLY: 4.0}  # squared z-scores that terms need
_USUAL_EVIDENCE = 4.0
# The best of twelve months, or of thousands of dates, stands out more by chance. A month's length
# is confounded with the season, so it needs no evidence and is always kept.
_EVIDENCE_BY_KIND = {"month": 8.0, "event": 12.0, "length": 0.0}
_REPEATED = 2.0  # standard errors by which a yearly term must show in odd and in even years
_VALUES_FOR_POISSON = 100, 200  # from which a dispersion near 1 is more than chance
_STEADY_MEMORY = 200  # steps; a level that is best averaged over so many hardly moves


@dataclass(frozen=True, eq=False)
class DemandPrior:
    """What the noisy tracks of a panel have in common."""

    terms: tuple[Term, ...]
    mean: ndarray  # (F,) of the coefficients
    variance: ndarray  # (F,)
    memory_chances: ndarray  # of each of ``MEMORIES``
    variation: TypicalVariation | None = None  # the scale of a covariate that a track has not tried

    def with_terms(self, terms: Sequence[Term], tracks: Tracks) -> "DemandPrior":
        """Add terms that the panel as a whole lacks. Any tracks serve, to count their columns."""
        zeros = np.zeros(len(design(terms, tracks)[1]) if terms else 0)
        mean, variance = np.append(self.mean, zeros), np.append(self.variance, zeros)
        return replace(self, terms=(*self.terms, *terms), mean=mean, variance=variance)


class FitSetting(NamedTuple):
    """What a fit needs to know beside the values and the terms."""

    noise: ndarray  # (R,) the coefficient of variation that the network's preparation leaves
    n_steps: int  # of the latest, over which that was measured
    steps_in_year: int
    is_beyond_network: ndarray  # (R,) whether a track has too few values for a network to read
    count_unit: ndarray  # (R,) of a small count, and otherwise 0
    signs: tuple[int, ...]  # of each encoded covariate's effect, if any has one


class DemandFit(NamedTuple):
    coefficients: ndarray  # (R, F)
    error_variances: ndarray  # (R, F) of the coefficients
    weight: ndarray  # (R,) of the demand model in the forecast; the network has the rest


def broad_prior(terms: Sequence[Term], tracks: Tracks) -> DemandPrior:
    """Give the prior for tracks that are to learn nothing from each other."""
    n_columns = len(design(terms, tracks)[1])
    variance = np.full(n_columns, _BROAD_VARIANCE / 4)
    return DemandPrior(tuple(terms), np.zeros(n_columns), variance, _MEMORY_PRIOR)


def learn_prior(
    terms: Sequence[Term], tracks: Tracks, values: ndarray, setting: FitSetting
) -> tuple[DemandPrior, PoissonRegression]:
    """Find the terms that values (R, T) bear out, and fit these tracks together."""
    regression = _regression(terms, tracks, values, setting)
    broad = np.full(len(regression.term_of_column), _BROAD_VARIANCE)
    regression.fit(Variances(broad, broad * (len(values) > 1) / 4))
    for _ in range(2):  # a better fit slows the level down, which shows more of the slow effects
        regression.choose_memories()
        regression.linearise()
        needed = np.array([_needed_evidence(terms[i]) for i in regression.term_of_column])
        variances = choose_variances(
            *regression.normal_equations(), regression.term_of_column, needed
        )
        is_relevant = variances.shared + variances.own > 0
        is_relevant &= _repeats_in_panel(regression, terms, setting.steps_in_year)
        # A covariate stays on offer, since it may act on a track that is not in the sample.
        is_kept = np.array([terms[i].kind in ("drift", "slope") for i in regression.term_of_column])
        is_kept |= np.isin(regression.term_of_column, regression.term_of_column[is_relevant])
        regression.keep(is_kept)
        mean = regression.fit(variances := variances.pick(is_kept))

    likelihoods = np.exp(regression.choose_memories())
    chances = _MEMORY_PRIOR
    for _ in range(10):  # expectation-maximisation, with the prior counting as two tracks
        total = _posterior(likelihoods, chances).sum(axis=0) + 2 * _MEMORY_PRIOR
        chances = total / total.sum()
    kept, regression.term_of_column = np.unique(regression.term_of_column, return_inverse=True)
    # A further track may be unlike these, and the fewer they are the less they show it.
    variance = variances.own + mean**2 / len(values)
    regression.prior_variances = np.broadcast_to(variance, regression.coefficients.shape)
    return DemandPrior(tuple(terms[i] for i in kept), mean, variance, chances), regression


def fit_under_prior(
    prior: DemandPrior,
    tracks: Tracks,
    values: ndarray,
    setting: FitSetting,
    is_own: ndarray | None = None,
) -> PoissonRegression:
    """Fit tracks (R, T) so that none bears on another.

    ``is_own`` (R, terms) flags the terms in which a track has been seen to differ from the panel.
    """
    regression, variance = _regression(prior.terms, tracks, values, setting), prior.variance
    # A date on which some other track stands out is no candidate for this one's outliers.
    is_event = np.array([term.kind == "event" for term in prior.terms])[regression.term_of_column]
    is_foreign = is_event & (prior.variance == 0) & (prior.mean == 0)
    if is_own is not None:
        variance = np.where(is_own[:, regression.term_of_column], _OWN_VARIANCE, variance)
        is_foreign = is_foreign & (variance == 0)
    if is_foreign.any():
        regression.columns *= ~is_foreign[..., None]
    regression.coefficients += prior.mean
    regression.choose_memories()
    regression.fit(Variances(0 * prior.variance, variance), prior.mean)
    return regression


def _regression(
    terms: Sequence[Term], tracks: Tracks, values: ndarray, setting: FitSetting
) -> PoissonRegression:
    columns, term_of_column = design(terms, tracks)
    bounds = coefficient_bounds(terms, term_of_column, setting.signs)
    return PoissonRegression(values, columns, term_of_column, bounds)


def _needed_evidence(term: Term) -> float:
    return _EVIDENCE_BY_KIND.get(term.kind, _EVIDENCE.get(str(term.candidate), _USUAL_EVIDENCE))


def _yearly_evidence(
    regression: PoissonRegression, terms: Sequence[Term], steps_in_year: int
) -> Iterator[tuple[ndarray, ndarray, ndarray]]:
    """Split the evidence for each yearly term between odd and even years.

    What happened in one year only must not be forecast again. For each term, this yields a mask
    (F,) of its n columns, and their X'WX (2, R, n, n) and X'Wz (2, R, n) in each half, with the
    other terms held fixed.
    """
    yearly = [i for i in np.unique(regression.term_of_column) if terms[i].candidate == YEARLY]
    if not yearly:
        return
    years_ago = np.arange(regression.sales.shape[1])[::-1] // max(steps_in_year, 1)
    halves = (regression.normal_equations(years_ago % 2 == parity) for parity in (0, 1))
    gram, moment = map(np.array, zip(*halves, strict=True))
    for term in yearly:
        columns = regression.term_of_column == term
        of_others = (gram @ (regression.coefficients * ~columns)[..., None])[..., 0]
        yield columns, gram[..., columns, :][..., columns], (moment - of_others)[..., columns]


def _repeats_in_panel(
    regression: PoissonRegression, terms: Sequence[Term], steps_in_year: int
) -> ndarray:
    """Flag the columns (F,) that are not yearly, or that each half of the years bears out."""
    # Tracks that move together, as one brand's stores do, are fewer tests than their number.
    errors = regression.errors / (np.linalg.norm(regression.errors, axis=1, keepdims=True) + 1e-12)
    correlation, n_tracks = errors @ errors.T, len(errors)
    own_inflation = max(((correlation**2).sum() - n_tracks**2 / errors.shape[1]) / n_tracks, 1)
    shared_inflation = max(correlation.sum() / n_tracks, 1)

    repeats = np.ones(len(regression.term_of_column), bool)
    for columns, gram, moment in _yearly_evidence(regression, terms, steps_in_year):
        information = np.einsum("hrii->hri", gram) + 1e-12
        own, shared = (
            moment / np.sqrt(information),
            moment.sum(axis=1) / np.sqrt(information.sum(axis=1)),
        )
        # This is the z-score of the weaker half, in the direction that the stronger one points.
        scores = (
            (z[0] * z[1]).sum() / (max(map(np.linalg.norm, z)) * np.sqrt(inflation) + 1e-12)
            for z, inflation in ((own, own_inflation), (shared, shared_inflation))
        )
        repeats[columns] = max(scores) > _REPEATED
    return repeats


def _repeated_shares(
    regression: PoissonRegression, terms: Sequence[Term], steps_in_year: int
) -> ndarray:
    """Give the share (R, F) of each coefficient that neither half of a track's years rules out."""
    shares = np.ones(regression.coefficients.shape)
    for columns, gram, moment in _yearly_evidence(regression, terms, steps_in_year):
        effect = regression.coefficients[:, columns]
        information = np.einsum("rf,hrfg,rg->hr", effect, gram, effect) + 1e-12
        best_multiple = (effect * moment).sum(axis=2) / information
        shares[:, columns] = (
            (best_multiple + 2 / np.sqrt(information)).min(axis=0).clip(0, 1)[:, None]
        )
    return shares


def finished_fit(
    regression: PoissonRegression, prior: DemandPrior, setting: FitSetting
) -> DemandFit:
    """Drop what did not repeat from year to year, and give the fit its errors and its weight."""
    regression.coefficients *= _repeated_shares(regression, prior.terms, setting.steps_in_year)
    posterior = _posterior(np.exp(regression.choose_memories()), prior.memory_chances)
    weight = _weight(regression, posterior, setting)
    return DemandFit(regression.coefficients, regression.error_variances(), weight)


def _weight(regression: PoissonRegression, memory_chances: ndarray, setting: FitSetting) -> ndarray:
    """Choose the demand model's share (R,) of the forecast.

    It knows a level and effects, and nothing else. So it has no share where the noise is small,
    where its errors run together, or where it explains less than the network's preparation does.
    Elsewhere an even average of the two is best. It stands alone where the network has nothing to
    add: where a level is steady under heavy noise, where a count's errors are no larger than the
    Poisson noise that no model can remove, or where so many values are 0 that a few quantiles say
    little of the mean.
    """
    n_observed = np.maximum(regression.is_observed.sum(axis=1), 1)
    n_sales = np.maximum((regression.sales > 0).sum(axis=1), 1)
    is_sparse = _ramp(1 - n_sales / n_observed, 0.1, SPARSE_SHARE)
    is_yes_no = (
        (regression.sales == 0) | (regression.sales == regression.sales.max(axis=1)[:, None])
    ).all(axis=1)
    is_sparse = np.maximum(is_sparse, is_yes_no & (n_sales < n_observed))
    effects, latest = regression.effects(), np.s_[:, -setting.n_steps :]
    errors, sales = regression.errors / np.maximum(effects, 1), regression.errors + regression.means
    level = sales[latest].sum(axis=1) / (effects[latest].sum(axis=1) + 1e-12)
    n_latest = np.maximum(regression.is_observed[latest].sum(axis=1), 1)
    variation = np.sqrt((errors[latest] ** 2).sum(axis=1) / n_latest) / level.clip(1e-12)
    explains_less = _ramp(variation / setting.noise, 1.3, 1.6) * (1 - is_sparse)
    correlation = regression.autocorrelation(1) - 1 / np.sqrt(n_sales) - 0.15 * is_sparse
    runs_together = _ramp(correlation, 0.2, 0.35)
    is_steady = (
        memory_chances * (np.minimum(_STEADY_MEMORY, n_observed[:, None] / 2) <= MEMORIES)
    ).sum(1)
    if_poisson = regression.means.sum(axis=1) * setting.count_unit / regression.average
    dispersion = np.vecdot(regression.errors, regression.errors) / (if_poisson + 1e-12)
    is_poisson = _ramp(dispersion, 0.65, 0.8) * _ramp(dispersion, 1.35, 1.2)
    is_poisson *= _ramp(n_observed, *_VALUES_FOR_POISSON)
    is_plain_noise = np.maximum(is_sparse, is_poisson)
    stands_alone = np.maximum(
        is_plain_noise, _ramp(is_steady, 0.3, 0.8) * _ramp(variation, 0.2, 0.4)
    )
    is_noisy = np.maximum(is_plain_noise, _ramp(variation, LEAST_NOISE, 0.25))
    takes_part = is_noisy * (1 - runs_together) * (1 - explains_less)
    return np.where(setting.is_beyond_network, 1.0, takes_part * (1 + stands_alone) / 2)


def _ramp(values: ndarray, start: float, end: float) -> ndarray:
    """Go evenly from 0 at the start to 1 at the end."""
    return np.asarray((values - start) / (end - start)).clip(0, 1).astype(float)


def _posterior(likelihoods: ndarray, prior: ndarray) -> ndarray:
    return np.asarray(likelihoods * prior / (likelihoods @ prior)[:, None])
