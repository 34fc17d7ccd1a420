"""Give a price that a track has never changed the constant elasticity of its panel.

Such a track takes the panel's coefficients. They describe the panel's own range of prices, around
its average, but a first cut starts from the track's one price and may well go further. A line and
bends that level off would then give too small a lift. So the panel's elasticity is read off those
coefficients, and they are fitted again to follow that power law around the track's own price.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.effects.series import Moments, Tracks, TypicalVariation
from skdelta.preprocessing.effects.terms import Term, design

_SHAPES = "slope", "bends", "ramps"  # the kinds of term that read the present value alone
_RATIOS = np.geomspace(0.55, 1.2, 24)  # to the usual price; cuts go deeper than rises do
_RIDGE = 1e-4  # keeps the change small where the columns are nearly collinear


def with_constant_elasticity(
    terms: Sequence[Term],
    coefficients: ndarray,
    moments: Moments,
    variation: TypicalVariation | None,
    read: Callable[[ndarray, int], Tracks],
) -> ndarray:
    """Change the coefficients (R, F) of the tracks whose ``moments`` are borrowed from the panel.

    ``read`` gives the latest so many steps of some of these tracks, by their rows.
    """
    if variation is None:
        return coefficients
    # A track's own moments have a mean of 0. Borrowed ones have the panel's median in its place.
    is_borrowed = (moments.mean == variation.median) & (moments.mean != 0) & variation.is_relative
    coefficients = coefficients.copy()
    for feature in np.flatnonzero(is_borrowed.any(axis=0)):
        is_shape = [
            x.kind in _SHAPES and x.features == (feature,) and not x.by_season for x in terms
        ]
        if not any(is_shape):
            continue
        rows = np.flatnonzero(is_borrowed[:, feature])
        own = Moments(*(field[rows] for field in moments))
        center, spread, median = (field[:, feature, None] for field in own[:3])
        usual = center + median * spread
        # The panel's elasticity is measured one standard deviation either side of its mean.
        ends = np.array([-1, 1]).clip(variation.low[feature], variation.high[feature])
        prices = np.hstack([center + ends * spread, usual, usual * _RATIOS])

        tracks = read(rows, prices.shape[1])
        covariates = tracks.covariates.copy()
        covariates[:, feature] = prices
        columns, term_of_column = design(terms, replace(tracks, covariates=covariates, moments=own))
        places = np.ix_(rows, np.array(is_shape)[term_of_column])
        at_ends, at_usual, at_ratios = np.split(columns[:, places[1][0]].astype(float), [2, 3], 2)
        log_range = np.diff(np.log((1 + variation.spread[feature] * ends).clip(0.1)))
        elasticity = coefficients[places][:, None] @ np.diff(at_ends) / log_range

        changes = at_ratios - at_usual
        lacking = elasticity * np.log(_RATIOS) - coefficients[places][:, None] @ changes
        # The effect at the usual price should stay as it is, since the history was at that price.
        gram = changes @ changes.mT + at_usual @ at_usual.mT + _RIDGE * np.eye(changes.shape[1])
        coefficients[places] += np.linalg.solve(gram, changes @ lacking.mT)[..., 0]
    return coefficients
