"""Pick out and revise the robust effects of some tracks, once they have been fitted."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.effects.elasticity import with_constant_elasticity
from skdelta.preprocessing.effects.fitting import Fitted, modifiers
from skdelta.preprocessing.effects.series import Moments, Tracks
from skdelta.preprocessing.effects.step import Effects, latest_tracks


def effects_of(effects: Effects, tracks: ndarray) -> Effects:
    """Keep some tracks, in that order. A field that an older model lacks stays empty."""
    fitted = Fitted(*(field[tracks] if len(field) else field for field in effects.fitted))
    moments = Moments(*(field[tracks] for field in effects.moments))
    return replace(effects, fitted=fitted, moments=moments)


def without_effects(like: Effects, n_tracks: int) -> Effects:
    """Give so many tracks the terms of other effects, none of which they follow."""
    effects = effects_of(like, np.zeros(n_tracks, int))
    for name, field in effects.fitted._asdict().items():
        if name not in ("unit", "shift"):  # any link serves
            field[:] = np.inf if name == "ceiling" else 0
    return effects


def with_moments(effects: Effects, tracks: ndarray, moments: Moments) -> Effects:
    """Replace the moments of some tracks' covariates."""
    replaced = Moments(*map(np.copy, effects.moments))
    for field, of_tracks in zip(replaced, moments, strict=True):
        field[tracks] = of_tracks
    return replace(effects, moments=replaced)


def with_panel_elasticities(
    effects: Effects, schema: Schema, panel: Panel, layout: Layout
) -> Effects:
    """See ``with_constant_elasticity``."""
    shared, fitted = effects.shared, effects.fitted

    def read(rows: ndarray, length: int) -> Tracks:
        tracks = latest_tracks(schema, panel, layout, rows, length)[0]
        if not any(term.by_season for term in shared.terms):
            return tracks
        return tracks.with_modifiers(modifiers(shared.profile_terms, fitted.profile[rows], tracks))

    coefficients = with_constant_elasticity(
        shared.terms, fitted.coefficients, effects.moments, shared.variation, read
    )
    return replace(effects, fitted=fitted._replace(coefficients=coefficients))
