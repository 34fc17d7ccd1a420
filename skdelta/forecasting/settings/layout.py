"""Choose the shape of the windows from the parameters and the data."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.forecasting.settings import defaults
from skdelta.forecasting.settings.family import Family
from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.forecasting.state.model import Model
from skdelta.frames.calendar import learnable_cycles, natural_periods, steps_in_year
from skdelta.frames.covariates import encoded_signs, per_feature
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.networks.pipeline import PAPER, SEASONAL, Pipeline
from skdelta.preprocessing.effects.holidays import Holidays, read_holidays
from skdelta.preprocessing.periods import infer_periods
from skdelta.preprocessing.preparation import Preparation

_ROWS_PER_COVARIATE = 150  # below which a network learns a known covariate by heart
_FAINTEST = 0.03  # gain, so that a long fit can still find a strong effect
_MOST_WEEKS = 60  # steps in a year, above which they are shorter than weeks
_YEAR_TOLERANCE = 0.02  # a period of 52 weeks counts as a year
_MAX_TRAINED_HORIZON = 2048  # unless prediction_length is given; longer forecasts roll forward


def choose_pipeline(
    given: SharedParameters, pretrained: Model | None, of_weights: Pipeline | None
) -> Pipeline:
    if pretrained is not None:
        return pretrained.layout.pipeline
    if not given.seasonal_framing:
        return PAPER
    return of_weights or SEASONAL


def choose_holidays(
    given: SharedParameters, schema: Schema, panel: Panel, frozen: Model | None
) -> Holidays | None:
    """Look up the holidays once, so that no later version of their package changes the model."""
    if given.holidays is None:
        return None
    if schema.grid.spacing is None:
        raise ValueError("holidays needs dates, and the index of y has none. Index y by date.")
    # Pretrained effects go by the names that the holidays had then. Older files kept only the code.
    saved_codes = () if frozen is None else (frozen.layout.holidays_code, frozen.layout.holidays)
    if frozen is not None and isinstance(given.holidays, str) and given.holidays in saved_codes:
        return frozen.layout.holidays
    first_and_last = np.array([(panel.stops - panel.lengths).min(), panel.stops.max() - 1])
    first_year, last_year = schema.grid.local_dates(first_and_last).year
    return read_holidays(given.holidays, range(first_year, last_year + 1))


def choose_layout(
    given: SharedParameters,
    family: Family,
    pipeline: Pipeline,
    schema: Schema,
    panel: Panel,
    asked: int,
    pretrained: Model | None,
    holidays: Holidays | None,
) -> tuple[Layout, tuple[int, ...]]:
    """The layout for forecasts ``asked`` steps ahead, and the periods beside the main one."""
    grid, longest = schema.grid, int(panel.lengths.max())
    horizon, length = given.prediction_length, given.context_length
    periods = tuple(dict.fromkeys(np.ravel(given.sp).tolist())) if given.sp is not None else ()
    cycles = learnable_cycles(grid, longest) if given.calendar else ()
    known, fits_effects = None, "effects" in pipeline.steps
    if pretrained is not None:
        before = pretrained.layout
        resolved = learnable_cycles(grid, 10**12) if given.calendar else ()
        cycles = tuple(cycle for cycle in before.cycles if cycle in resolved)
        if pretrained.frequency == frequency(schema):
            if periods in ((), (before.sp,), (before.sp, *pretrained.periods)):
                periods, known = periods or (before.sp, *pretrained.periods), before
            length, asked = length or before.context_length, asked or before.prediction_length
        if not family.any_length:
            length, horizon = length or before.context_length, horizon or before.prediction_length

    if not periods:
        periods = infer_periods(panel, natural_periods(grid))
        year = steps_in_year(grid) or 0
        # Last year's one day is a poor baseline. The year's pattern averages them all.
        is_year = year > _MOST_WEEKS and abs(periods[0] / year - 1) < _YEAR_TOLERANCE
        if fits_effects and given.calendar and is_year:
            periods = (1,)
    sp, extra_history = periods[0], 0
    horizon = horizon or min(
        asked or defaults.prediction_length(sp, panel.lengths), _MAX_TRAINED_HORIZON
    )
    length = length or defaults.context_length(horizon, periods, panel.lengths)
    reads_dates = bool(given.calendar) and (given.sp is None or periods != (1,))
    others, year = defaults.offered(grid if reads_dates else None, periods, longest)
    others, year = others if pipeline.seasonal_framing else (), year if fits_effects else 0
    if pipeline.seasonal_framing and given.context_length is None:
        extra_history = defaults.extra_history(length, (sp, *others), panel.lengths)
    if known is not None:
        others, year = known.other_periods, known.year * bool(given.calendar)
        extra_history = known.extra_history if length == known.context_length else extra_history

    if holidays is not None and not fits_effects:
        raise ValueError(
            "holidays needs seasonal_framing=True, and weights that were not pretrained by an "
            "older skdelta. Set that, call reset(), or pass the holidays as a column of X."
        )
    signs = encoded_signs(schema.covariates, given.signs) if given.signs else ()
    if signs and not fits_effects:
        raise ValueError("signs acts on fitted effects, so it needs seasonal_framing=True.")
    roles = per_feature(schema.covariates, "role")
    gains = _covariate_gains(roles, len(panel.values)) if fits_effects else ()
    n_columns = 1 if pipeline.pretrained_part == "network" else len(schema.columns)
    layout = Layout(
        context_length=int(length),
        prediction_length=int(horizon),
        sp=int(sp),
        n_columns=family.n_columns_at_once(given, n_columns),
        n_covariates=len(roles),
        past_features=tuple(np.flatnonzero(roles == "past").tolist()),
        cycles=cycles,
        pipeline=pipeline,
        holidays=holidays,
        holidays_code=given.holidays if isinstance(given.holidays, str) else None,
        reads_dates=reads_dates,
        year=year,
        other_periods=others,
        extra_history=extra_history,
        signs=signs,
        covariate_gains=gains if pretrained is None else pretrained.layout.covariate_gains,
    )
    return layout, periods[1:]


def on_evidence(layout: Layout, given: SharedParameters, preparation: Preparation) -> Layout:
    """Unless the year has shown that it repeats, a network would only echo last year's events."""
    if not (layout.year and "effects" in layout.pipeline.steps):
        return layout
    asked = np.ravel(() if given.sp is None else given.sp).tolist()
    kept = (
        x for x in layout.other_periods if x in asked or abs(x / layout.year - 1) > _YEAR_TOLERANCE
    )
    if (others := tuple(kept)) == layout.other_periods:
        return layout
    needed = defaults.extra_history(
        layout.context_length, (layout.sp, *others), np.array([layout.n_kept])
    )
    needed = min(needed, layout.extra_history)
    if preparation.has_year:
        return replace(layout, history_without_year=needed)
    return replace(layout, other_periods=others, extra_history=needed)


def _covariate_gains(roles: ndarray, n_rows: int) -> tuple[float, ...]:
    """Known covariates tell few rows apart, so a network would learn those rows by heart.

    Shown faintly, they are left to the regression.
    """
    is_known = roles == "future"
    if n_rows >= (enough := _ROWS_PER_COVARIATE * is_known.sum()):
        return ()
    return tuple(np.where(is_known, max((n_rows / enough) ** 2, _FAINTEST), 1).tolist())


def frequency(schema: Schema) -> str:
    """Equal for grids of about the same step, whatever their type of index."""
    spacing = schema.grid.spacing
    return (
        "none" if spacing is None else f"2^{round(4 * np.log2(spacing / pd.Timedelta('1s'))) / 4} s"
    )
