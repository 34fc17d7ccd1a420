"""Fit the preparation and the demand model, skipping the work that a large panel would not use.

Among many slow sellers, most are forecast by the demand model alone. Preparing them for a network
would be most of the cost of a fit. So they are only "sketched": they get their bounds and a rough
scale, but no robust effects and no search for outliers.

1. Closures are found, and a survey of the noise says which series are slow sellers.
2. The other series, and a few of the slow sellers, are prepared in full. The rest are sketched.
3. The demand model is fitted.
4. Any sketched series that then turns out to need the network is prepared in full after all.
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
from skdelta.preprocessing.blocks import pairs_of
from skdelta.preprocessing.bounds import Bounds
from skdelta.preprocessing.demand.sales import Sales
from skdelta.preprocessing.demand.sample import n_steps_fitted, sample_by_size
from skdelta.preprocessing.demand.survey import Survey, survey
from skdelta.preprocessing.log import Log
from skdelta.preprocessing.outliers import Outliers
from skdelta.preprocessing.preparation import NO_EFFECTS, Preparation, closures_for
from skdelta.preprocessing.scale import Scale
from skdelta.runtime import map_in_threads

# Sketching fewer series than this would save next to nothing.
_FEWEST_SKETCHED = 200
# This many slow sellers are prepared in full, to find which terms the demand model should try.
_N_SHOWING_EFFECTS = 12


def prepare_with_demand(
    schema: Schema,
    panel: Panel,
    layout: Layout,
    log_scale: bool | str,
    shared: Any = None,
    may_sketch: bool = False,
) -> Preparation:
    """Fit the preparation of a panel's series, and the demand model of its noisy sales.

    Given the ``shared`` effects of other series, each of these series is fitted on its own. If
    ``may_sketch`` is true, slow sellers that need no network are only sketched.
    """
    every_series = np.arange(panel.n_series)
    n_columns = len(schema.columns)
    closures = closures_for(schema, panel, layout, pools=shared is None)
    surveyed = None
    is_sketched = np.zeros(panel.n_series, bool)
    if may_sketch and shared is None and panel.n_series >= _FEWEST_SKETCHED:
        closure_step = closures.over(schema, panel, layout) if closures else None
        sales = Sales(schema, panel, layout, closure_step)
        surveyed = survey(sales, pairs_of(every_series, n_columns))
        is_sketched = _sketchable(sales, surveyed)
    if not is_sketched.any():
        fitted = Preparation.fit(schema, panel, layout, log_scale, shared, closures)
        fitted_singly = None if shared is None else every_series
        return fitted.with_demand(schema, panel, layout, fitted_singly, surveyed)

    def prepare(series: ndarray, shared: Any = None) -> Preparation:
        """Prepare some of the series in full."""
        selected = closures.select(pairs_of(series, n_columns)) if closures else None
        return Preparation.fit(schema, panel.select(series), layout, log_scale, shared, selected)

    in_full = np.flatnonzero(~is_sketched)
    jobs: list[Callable[[], Preparation]] = [
        partial(_sketch, schema, part, layout) for _, part in panel.parts()
    ]
    if len(in_full) < _FEWEST_SKETCHED:
        # The longest job goes first, so that the other threads sketch the panel meanwhile.
        jobs.insert(0, partial(prepare, in_full))
        prepared, *sketches = map_in_threads(lambda job: job(), jobs)
    else:
        # So many series are worth spreading over the threads themselves.
        prepared = prepare(in_full)
        sketches = map_in_threads(lambda job: job(), jobs)
    sketch = Preparation.joined(sketches, closures=closures, effects=None)
    fitted = sketch.with_series(in_full, prepared)
    fitted = fitted.with_demand(schema, panel, layout, None, surveyed)

    needed = np.flatnonzero(is_sketched & fitted.needs_network)
    if not len(needed):
        return fitted
    if len(needed) > len(in_full):
        # These are now the majority, so they too should decide which effects are tried.
        in_full = np.union1d(in_full, needed)
        fitted = replace(sketch, demand=fitted.demand).with_series(in_full, prepare(in_full))
    else:
        fitted = fitted.with_series(needed, prepare(needed, fitted.shared_effects or NO_EFFECTS))
    return fitted.with_demand(schema, panel, layout, needed)


def _sketchable(sales: Sales, surveyed: Survey) -> ndarray:
    """Flag the series to sketch: the slow sellers, if they are many, except for a few."""
    n_columns = sales.n_columns
    is_sketched = np.asarray(surveyed.is_slow.reshape(-1, n_columns).all(axis=1))
    slow = np.flatnonzero(is_sketched)
    if len(slow) < _FEWEST_SKETCHED:
        return np.zeros_like(is_sketched)
    sample = sample_by_size(sales.panel, pairs_of(slow, n_columns), n_steps_fitted(sales, slow))
    # The largest sellers of the sample show the effects best.
    is_sketched[sample[-_N_SHOWING_EFFECTS:] // n_columns] = False
    return is_sketched


def _sketch(schema: Schema, panel: Panel, layout: Layout) -> Preparation:
    """Return a preparation that has measured only the bounds and the scale of each series."""
    latest = panel.tail(layout.n_kept)
    shape = panel.n_series, len(schema.columns)
    return Preparation(
        bounds=Bounds.fit(panel),
        effects=None,
        log=Log.fit(latest, False),
        scale=Scale.fit(latest),
        outliers=replace(Outliers.none(panel), sp=layout.sp),
        covariate_scale=Scale.fit_covariates(panel, schema.covariates),
        typical_change=np.ones(shape),
        growth=np.zeros((*shape, 2)),
        is_sketched=np.ones(panel.n_series, bool),
    )
