"""Fit the preparation and the demand model, sparing a large panel the work it would not use.

Among many slow sellers, most are forecast by the demand model alone. Preparing them for a network
would be most of the cost of a fit, so they are only sketched: they get rough scales, and no robust
effects. Any that then turn out to need the network are prepared in full.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.blocks import tracks_of
from skdelta.preprocessing.bounds import Bounds
from skdelta.preprocessing.demand.model import Sales
from skdelta.preprocessing.demand.noisy_sales import Survey, n_steps_fitted, sample_by_size, survey
from skdelta.preprocessing.log import Log
from skdelta.preprocessing.outliers import Outliers
from skdelta.preprocessing.preparation import NO_EFFECTS, Preparation, closures_for
from skdelta.preprocessing.scale import Scale
from skdelta.runtime import map_in_threads

_FEWEST_SKETCHED = 200  # series; fewer would save next to nothing
_N_SHOWING_EFFECTS = 12  # slow sellers that are prepared in full, to find which terms to offer


def prepare_with_demand(
    schema: Schema,
    panel: Panel,
    layout: Layout,
    log_scale: bool | str,
    shared: Any = None,
    may_sketch: bool = False,
) -> Preparation:
    """Fit the preparation of a panel's series, and the demand model of its noisy sales.

    With the ``shared`` effects of other series, none of these series bears on another. If it
    ``may_sketch``, slow sellers that need no network are only sketched.
    """
    every_series, n_columns = np.arange(panel.n_series), len(schema.columns)
    closures = closures_for(schema, panel, layout, pools=shared is None)
    surveyed, is_sketched = None, np.zeros(panel.n_series, bool)
    if may_sketch and shared is None and panel.n_series >= _FEWEST_SKETCHED:
        closed = closures.over(schema, panel, layout) if closures else None
        sales = Sales(schema, panel, layout, closed)
        surveyed = survey(sales, tracks_of(every_series, n_columns))
        is_sketched = _sketchable(sales, surveyed)
    if not is_sketched.any():
        fitted = Preparation.fit(schema, panel, layout, log_scale, shared, closures)
        one_by_one = None if shared is None else every_series
        return fitted.with_demand(schema, panel, layout, one_by_one, surveyed)

    def prepared(series: ndarray, shared: Any = None) -> Preparation:
        own = closures and closures.select(tracks_of(series, n_columns))
        return Preparation.fit(schema, panel.select(series), layout, log_scale, shared, own)

    # The longest job goes first, so that other threads sketch the panel meanwhile.
    in_full = np.flatnonzero(~is_sketched)
    jobs: list[Callable[[], Preparation]] = [
        partial(_sketch, schema, part, layout) for _, part in panel.parts()
    ]
    if len(in_full) < _FEWEST_SKETCHED:
        jobs.insert(0, partial(prepared, in_full))
        of_some, *sketches = map_in_threads(lambda job: job(), jobs)
    else:  # so many are worth threads of their own
        of_some, sketches = prepared(in_full), map_in_threads(lambda job: job(), jobs)
    sketch = Preparation.joined(sketches, closures=closures, effects=None)
    fitted = sketch.with_series(in_full, of_some).with_demand(schema, panel, layout, None, surveyed)
    if not len(needed := np.flatnonzero(is_sketched & fitted.needs_network)):
        return fitted
    if len(needed) > len(in_full):  # so many deserve a say in which effects are tried
        in_full = np.union1d(in_full, needed)
        fitted = replace(sketch, demand=fitted.demand).with_series(in_full, prepared(in_full))
    else:
        fitted = fitted.with_series(needed, prepared(needed, fitted.shared_effects or NO_EFFECTS))
    return fitted.with_demand(schema, panel, layout, needed)


def _sketchable(sales: Sales, surveyed: Survey) -> ndarray:
    """Flag (S,) the slow sellers, if there are many, but for a few that show their effects."""
    n_columns = len(sales.schema.columns)
    is_slow = np.asarray(surveyed.is_slow.reshape(-1, n_columns).all(axis=1))
    if len(slow := np.flatnonzero(is_slow)) < _FEWEST_SKETCHED:
        return np.zeros_like(is_slow)
    sample = sample_by_size(sales.panel, tracks_of(slow, n_columns), n_steps_fitted(sales, slow))
    is_slow[sample[-_N_SHOWING_EFFECTS:] // n_columns] = False  # the largest show them best
    return is_slow


def _sketch(schema: Schema, panel: Panel, layout: Layout) -> Preparation:
    """Measure no more of each series than its limits and its scale."""
    latest, shape = panel.tail(layout.n_kept), (panel.n_series, len(schema.columns))
    return Preparation(
        Bounds.fit(panel),
        None,
        Log.fit(latest, False),
        Scale.fit(latest),
        replace(Outliers.none(panel), sp=layout.sp),
        Scale.fit_covariates(panel, schema.covariates),
        typical_change=np.ones(shape),
        growth=np.zeros((*shape, 2)),
        is_sketched=np.ones(panel.n_series, bool),
    )
