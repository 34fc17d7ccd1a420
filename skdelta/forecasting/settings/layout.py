"""Choose the pipeline, the seasonal periods and the shape of the windows.

Each choice is the user's own if they made one. Otherwise it is that of the model from ``pretrain``,
where that applies, and otherwise it follows from the data by the rules in ``defaults.py``.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.features.pipelines import PAPER, SEASONAL
from skdelta.forecasting.settings import defaults
from skdelta.forecasting.settings.family import Family
from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.forecasting.state.model import Model
from skdelta.frames.calendar import learnable_cycles, natural_periods, steps_in_year
from skdelta.frames.covariates import encoded_signs, per_feature
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.networks.pipeline import EffectSettings, Pipeline
from skdelta.preprocessing.effects.holidays import Holidays, read_holidays
from skdelta.preprocessing.periods import infer_periods
from skdelta.preprocessing.preparation import Preparation

_ROWS_PER_COVARIATE = 150  # With fewer rows for each known covariate, a network memorises them.
_LEAST_GAIN = 0.03  # A covariate is scaled by no less, so a long fit can find a strong effect.
_MOST_WEEKS = 60  # If a year has more steps than this, they are shorter than weeks.
_YEAR_TOLERANCE = 0.02  # A period within this share of a year, such as 52 weeks, counts as one.
_MAX_TRAINED_HORIZON = 2048  # Longer forecasts are recursive, unless prediction_length is set.


def choose_pipeline(
    parameters: SharedParameters, pretrained: Model | None, of_weights: Pipeline | None
) -> Pipeline:
    """Return the preparation steps. ``of_weights`` are those that the starting weights expect."""
    if pretrained is not None:
        return pretrained.layout.pipeline
    if not parameters.seasonal_framing:
        return PAPER
    return of_weights or SEASONAL


def choose_holidays(
    parameters: SharedParameters, schema: Schema, panel: Panel, frozen: Model | None
) -> Holidays | None:
    """Look up the holidays once, so that no later version of their package changes the model."""
    if parameters.holidays is None:
        return None
    if schema.grid.spacing is None:
        raise ValueError("holidays needs dates, and the index of y has none. Index y by date.")
    # Pretrained effects go by the names that the holidays had then. Older files kept only the code.
    if frozen is not None and isinstance(parameters.holidays, str):
        saved_codes = (frozen.layout.effects.holidays_code, frozen.layout.effects.holidays)
        if parameters.holidays in saved_codes:
            return frozen.layout.effects.holidays
    first_and_last = np.array([(panel.stops - panel.lengths).min(), panel.stops.max() - 1])
    first_year, last_year = schema.grid.local_dates(first_and_last).year
    return read_holidays(parameters.holidays, range(first_year, last_year + 1))


def choose_layout(
    parameters: SharedParameters,
    family: Family,
    pipeline: Pipeline,
    schema: Schema,
    panel: Panel,
    furthest_lead: int,
    pretrained: Model | None,
    holidays: Holidays | None,
) -> tuple[Layout, tuple[int, ...]]:
    """Return the layout of the windows, and the seasonal periods other than the main one.

    ``furthest_lead`` is the most steps ahead that ``fit`` was asked for, or 0.
    """
    fits_effects = "effects" in pipeline.steps
    longest = int(panel.lengths.max())

    # 1. Choose the periods.
    periods = _requested_periods(parameters)
    inherited = None  # This is the pretrained layout, if it was made for the same periods.
    if pretrained is not None and _has_same_periods(pretrained, schema, periods):
        inherited = pretrained.layout
        periods = periods or (inherited.sp, *pretrained.periods)
    if not periods:
        periods = _inferred_periods(schema, panel, fits_effects and bool(parameters.calendar))
    sp = periods[0]

    # 2. Choose the horizon and the context.
    horizon, context_length = _lengths(
        parameters, family, schema, panel, periods, furthest_lead, pretrained
    )

    # 3. Choose the further periods for the baselines, and the history that they need.
    reads_dates = bool(parameters.calendar) and (parameters.sp is None or periods != (1,))
    other_periods, year = defaults.further_periods_and_year(
        schema.grid if reads_dates else None, periods, longest
    )
    if not pipeline.seasonal_framing:
        other_periods = ()
    if not fits_effects:
        year = 0
    extra_history = 0
    if pipeline.seasonal_framing and parameters.context_length is None:
        extra_history = defaults.extra_history(context_length, (sp, *other_periods), panel.lengths)
    if inherited is not None:
        other_periods = inherited.other_periods
        year = inherited.effects.year if parameters.calendar else 0
        if context_length == inherited.context_length:
            extra_history = inherited.extra_history

    # 4. Describe the holidays and the covariates.
    if holidays is not None and not fits_effects:
        raise ValueError(
            "holidays needs seasonal_framing=True, and weights that were not pretrained by an "
            "older skdelta. Set that, call reset(), or pass the holidays as a column of X."
        )
    signs = encoded_signs(schema.covariates, parameters.signs) if parameters.signs else ()
    if signs and not fits_effects:
        raise ValueError("signs acts on fitted effects, so it needs seasonal_framing=True.")
    effects = EffectSettings(
        holidays=holidays,
        holidays_code=parameters.holidays if isinstance(parameters.holidays, str) else None,
        reads_dates=reads_dates,
        signs=signs,
        year=year,
    )
    roles = per_feature(schema.covariates, "role")
    if pretrained is not None:
        gains = pretrained.layout.covariate_gains
    else:
        gains = _covariate_gains(roles, len(panel.values)) if fits_effects else ()

    # A network that is pretrained throughout has only ever read one column at a time.
    n_columns = 1 if pipeline.pretrained_part == "network" else len(schema.columns)
    layout = Layout(
        context_length=int(context_length),
        prediction_length=int(horizon),
        sp=int(sp),
        n_columns=family.n_columns_at_once(parameters, n_columns),
        n_covariates=len(roles),
        past_covariates=tuple(np.flatnonzero(roles == "past").tolist()),
        calendar_cycles=_calendar_cycles(schema, longest, pretrained)
        if parameters.calendar
        else (),
        pipeline=pipeline,
        other_periods=other_periods,
        extra_history=extra_history,
        covariate_gains=gains,
        effects=effects,
    )
    return layout, periods[1:]


def without_needless_refiner(layout: Layout, schema: Schema) -> Layout:
    """Keep the refiner only for steps that are shorter than a day, since it helps no others.

    Steps with no dates count as such if their main period is a multiple of 24. A season of under
    24 steps rules the refiner out too, since it was pretrained almost wholly on longer ones.
    """
    spacing = schema.grid.spacing
    is_sub_daily = layout.sp % 24 == 0 if spacing is None else spacing < pd.Timedelta(days=1)
    has_short_season = 1 < layout.sp < 24
    if is_sub_daily and not has_short_season:
        return layout
    return replace(layout, pipeline=replace(layout.pipeline, refines=False))


def without_unproven_year(
    layout: Layout, parameters: SharedParameters, preparation: Preparation
) -> Layout:
    """Withhold the yearly period from the network for series that have shown no yearly pattern.

    For those, it would only echo last year's events. A period that the user gave is always kept.
    """
    if not (layout.effects.year and "effects" in layout.pipeline.steps):
        return layout
    requested = _requested_periods(parameters)
    without_year = tuple(
        period
        for period in layout.other_periods
        if period in requested or abs(period / layout.effects.year - 1) > _YEAR_TOLERANCE
    )
    if without_year == layout.other_periods:
        return layout
    shorter_history = defaults.extra_history(
        layout.context_length, (layout.sp, *without_year), np.array([layout.n_kept])
    )
    shorter_history = min(shorter_history, layout.extra_history)
    if preparation.has_year:  # Some series need the year, so only the others' history is cut.
        return replace(layout, history_without_year=shorter_history)
    return replace(layout, other_periods=without_year, extra_history=shorter_history)


def frequency(schema: Schema) -> str:
    """Return a label that is equal for grids of about the same step, whatever their type of index.

    It is the step in seconds, as a power of two that is rounded to a quarter.
    """
    spacing = schema.grid.spacing
    if spacing is None:
        return "none"
    exponent = round(4 * np.log2(spacing / pd.Timedelta("1s"))) / 4
    return f"2^{exponent} s"


def _requested_periods(parameters: SharedParameters) -> tuple[int, ...]:
    """Return the distinct periods in the user's ``sp``, in order."""
    if parameters.sp is None:
        return ()
    return tuple(dict.fromkeys(np.ravel(parameters.sp).tolist()))


def _has_same_periods(pretrained: Model, schema: Schema, requested: tuple[int, ...]) -> bool:
    """Return whether the pretrained model's periods suit the data and the user's request."""
    sp = pretrained.layout.sp
    is_compatible = requested in ((), (sp,), (sp, *pretrained.periods))
    return is_compatible and pretrained.frequency == frequency(schema)


def _inferred_periods(schema: Schema, panel: Panel, fits_yearly_effect: bool) -> tuple[int, ...]:
    """Find the periods in the data, but leave a year of short steps to the effects if possible.

    The same day of last year is a poor baseline, whereas the yearly effect averages many days.
    """
    periods = infer_periods(panel, natural_periods(schema.grid))
    year = steps_in_year(schema.grid) or 0
    is_long_year = year > _MOST_WEEKS and abs(periods[0] / year - 1) < _YEAR_TOLERANCE
    return (1,) if fits_yearly_effect and is_long_year else periods


def _lengths(
    parameters: SharedParameters,
    family: Family,
    schema: Schema,
    panel: Panel,
    periods: tuple[int, ...],
    furthest_lead: int,
    pretrained: Model | None,
) -> tuple[int, int]:
    """Return the horizon to train for, and the context length."""
    horizon = parameters.prediction_length
    context_length = parameters.context_length
    if pretrained is not None:
        if pretrained.frequency == frequency(schema):
            context_length = context_length or pretrained.layout.context_length
            furthest_lead = furthest_lead or pretrained.layout.prediction_length
        if not family.any_length:  # Its weights are tied to both lengths.
            context_length = context_length or pretrained.layout.context_length
            horizon = horizon or pretrained.layout.prediction_length
    if not horizon:
        wanted = furthest_lead or defaults.prediction_length(periods[0], panel.lengths)
        horizon = min(wanted, _MAX_TRAINED_HORIZON)
    if not context_length:
        context_length = defaults.context_length(horizon, periods, panel.lengths)
    return horizon, context_length


def _calendar_cycles(schema: Schema, longest: int, pretrained: Model | None) -> tuple[str, ...]:
    """Return the calendar cycles that the network reads, such as the time of day or of week.

    They are those that the ``longest`` series repeats often enough to learn. A pretrained network
    keeps its own, however short the series, as far as this grid resolves them.
    """
    if pretrained is None:
        return learnable_cycles(schema.grid, longest)
    resolvable = learnable_cycles(schema.grid, 10**12)
    return tuple(cycle for cycle in pretrained.layout.calendar_cycles if cycle in resolvable)


def _covariate_gains(roles: ndarray, n_rows: int) -> tuple[float, ...]:
    """Return the factor by which each encoded covariate is scaled for the network, or () for 1.

    With few rows, the known covariates would identify each row, and a network would memorise its
    value. Scaling them down leaves their effects to the regression.
    """
    is_known = roles == "future"
    n_rows_needed = _ROWS_PER_COVARIATE * is_known.sum()
    if n_rows >= n_rows_needed:
        return ()
    gain = max((n_rows / n_rows_needed) ** 2, _LEAST_GAIN)
    return tuple(np.where(is_known, gain, 1).tolist())
