"""Select and revise the effects of some series, once they have been fitted.

``rows`` are the numbers of (series, column) pairs, which index the arrays of ``Effects``.
"""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.effects.elasticity import with_constant_elasticity
from skdelta.preprocessing.effects.panels import take_rows
from skdelta.preprocessing.effects.reading import latest_block
from skdelta.preprocessing.effects.series import Moments, SeriesBlock
from skdelta.preprocessing.effects.step import Effects


def effects_of(effects: Effects, rows: ndarray) -> Effects:
    """Return a copy of the effects with only some rows, in that order."""
    fitted = take_rows(effects.fitted, rows)
    return replace(effects, fitted=fitted, moments=take_rows(effects.moments, rows))


def without_effects(like: Effects, n_rows: int) -> Effects:
    """Return effects that have the terms of ``like``, and ``n_rows`` rows that they leave alone."""
    effects = effects_of(like, np.zeros(n_rows, int))
    for name, field in effects.fitted._asdict().items():
        if name not in ("unit", "shift"):  # any link serves
            field[:] = np.inf if name == "ceiling" else 0
    return effects


def with_moments(effects: Effects, rows: ndarray, moments: Moments) -> Effects:
    """Replace the moments of the covariates in some rows."""
    replaced = Moments(*map(np.copy, effects.moments))
    for field, new_values in zip(replaced, moments, strict=True):
        field[rows] = new_values
    return replace(effects, moments=replaced)


def with_panel_elasticities(
    effects: Effects, schema: Schema, panel: Panel, layout: Layout
) -> Effects:
    """Give each price that never changed in a series the panel's elasticity; see ``elasticity``."""
    shared = effects.shared
    fitted = effects.fitted

    def read(rows: ndarray, length: int) -> SeriesBlock:
        block, _ = latest_block(schema, panel, layout, rows, length)
        return shared.with_modifiers(block, fitted.profile[rows])

    coefficients = with_constant_elasticity(
        shared.terms, fitted.coefficients, effects.moments, shared.variation, read
    )
    return replace(effects, fitted=fitted._replace(coefficients=coefficients))
