"""Give a price that a series has never changed the constant elasticity of its panel.

Such a series takes the panel's coefficients. They describe the panel's own range of prices, around
its average, but a first cut starts from the series' one price and may well go further. A line and
bends that level off would then give too small a lift. So the panel's elasticity is read off those
coefficients, and they are fitted again by least squares to follow that power law::

    effect(price) - effect(usual price) = elasticity * log(price / usual price)

"Price" stands for any covariate that is always positive.

Shapes: R series, F regression columns, and n columns that read the present price alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray

from skdelta.preprocessing.effects.series import Moments, SeriesBlock, TypicalVariation
from skdelta.preprocessing.effects.terms import Term, design

_CURVE_KINDS = "slope", "bends", "ramps"  # the kinds of term that read the present value alone
_PRICE_RATIOS = np.geomspace(0.55, 1.2, 24)  # to the usual price; cuts go deeper than rises do
_RIDGE = 1e-4  # keeps the change small where the columns are nearly collinear


def with_constant_elasticity(
    terms: Sequence[Term],
    coefficients: ndarray,
    moments: Moments,
    variation: TypicalVariation | None,
    read: Callable[[ndarray, int], SeriesBlock],
) -> ndarray:
    """Revise the coefficients (R, F) of the series whose ``moments`` are borrowed from the panel.

    ``read(rows, length)`` returns a block with the latest steps of some of these series.
    """
    if variation is None:
        return coefficients
    # A series' own moments have a mean of 0. Borrowed ones have the panel's median in its place.
    is_borrowed = (moments.mean == variation.median) & (moments.mean != 0) & variation.is_relative
    coefficients = coefficients.copy()
    for feature in np.flatnonzero(is_borrowed.any(axis=0)):
        is_curve = [
            term.kind in _CURVE_KINDS and term.features == (feature,) and not term.by_season
            for term in terms
        ]
        if not any(is_curve):
            continue
        rows = np.flatnonzero(is_borrowed[:, feature])
        borrowed = Moments(*(field[rows] for field in moments))
        center = borrowed.center[:, feature, None]
        spread = borrowed.spread[:, feature, None]
        usual_price = center + borrowed.mean[:, feature, None] * spread
        # The panel's elasticity is measured one standard deviation either side of its mean.
        ends = np.array([-1, 1]).clip(variation.low[feature], variation.high[feature])
        log_range = np.diff(np.log((1 + variation.spread[feature] * ends).clip(0.1)))
        prices = np.hstack([center + ends * spread, usual_price, usual_price * _PRICE_RATIOS])

        # The terms are evaluated at these prices by putting them in place of a block's own.
        block = read(rows, prices.shape[1])
        covariates = block.covariates.copy()
        covariates[:, feature] = prices
        block = replace(block, covariates=covariates, moments=borrowed)
        columns, term_of_column = design(terms, block)
        curve_columns = np.flatnonzero(np.array(is_curve)[term_of_column])
        cells = np.ix_(rows, curve_columns)
        curves = columns[:, curve_columns].astype(float)
        coefficients[cells] += _change_to_power_law(coefficients[cells], curves, log_range)
    return coefficients


def _change_to_power_law(coefficients: ndarray, curves: ndarray, log_range: ndarray) -> ndarray:
    """Return the change to coefficients (R, n) that makes their effect follow a power law.

    ``curves`` (R, n, prices) are the columns at two prices whose logs differ by ``log_range``, then
    at the usual price, and then at each of ``_PRICE_RATIOS`` times that.
    """
    at_ends, at_usual, at_ratios = np.split(curves, [2, 3], axis=2)
    elasticity = coefficients[:, None] @ np.diff(at_ends) / log_range
    changes = at_ratios - at_usual
    shortfall = elasticity * np.log(_PRICE_RATIOS) - coefficients[:, None] @ changes
    # The effect at the usual price should stay as it is, since the history was at that price.
    gram = changes @ changes.mT + at_usual @ at_usual.mT + _RIDGE * np.eye(changes.shape[1])
    return np.linalg.solve(gram, changes @ shortfall.mT)[..., 0]
