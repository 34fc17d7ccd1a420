"""Read from a panel what the effects are fitted to: blocks of series, with their covariates.

Each target column of each of the panel's series is one series here. They are numbered through the
columns of the panel's first series, then through those of the next.

Shapes: R series, T steps and C encoded covariates.
"""

import numpy as np
from numpy import ndarray

from skdelta.frames.calendar import steps_in_year
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.effects.candidates import BlockFacts
from skdelta.preprocessing.effects.series import Moments, SeriesBlock

_YEARS_READ = 7  # so that a date has fallen on about every weekday
_FEWEST_STEPS_READ = 1000
_MOST_STEPS_READ = 18_000  # about two years of hours


def n_steps_read(schema: Schema) -> int:
    """Return how many of the latest steps a fit reads, or 0 with neither dates nor covariates."""
    if schema.grid.spacing is None and not schema.covariates:
        return 0
    n_steps = _YEARS_READ * (steps_in_year(schema.grid) or 0)
    return int(np.clip(n_steps, _FEWEST_STEPS_READ, _MOST_STEPS_READ))


def latest_block(
    schema: Schema, panel: Panel, layout: Layout, pairs: ndarray, length: int
) -> tuple[SeriesBlock, ndarray]:
    """Read the last ``length`` steps of the numbered (series, column) pairs (R,).

    Return them as a block, and their values (R, T).
    """
    series, column = np.divmod(pairs[:, None], panel.values.shape[1])
    ticks = panel.stops[series] + np.arange(-length, 0)
    values, covariates = panel.take(series, ticks, column)
    covariates = encoded_covariates(schema, covariates)
    # If the season is a day and there is a week too, a covariate's own season is the week.
    period = 7 * layout.sp if 7 * layout.sp in layout.other_periods else layout.sp
    moments = Moments.of(covariates, ticks, flag_features(schema), period)
    return SeriesBlock(ticks, covariates, moments, schema.grid, layout.effects.holidays), values[
        ..., 0
    ]


def encoded_covariates(schema: Schema, covariates: ndarray) -> ndarray:
    """Copy covariates (R, T, C) as (R, C, T), with flags as 0 or 1 and the usual category as 0."""
    encoded = covariates.mT.copy()
    for covariate, features in zip(schema.covariates, schema.features, strict=True):
        if covariate.categories is not None:
            encoded[:, features] *= ~covariate.reference_encoding(np.zeros(covariate.width))[
                :, None
            ]
        elif covariate.is_flag:
            encoded[:, features] = (encoded[:, features] - covariate.off) / covariate.rise
    return encoded


def flag_features(schema: Schema) -> ndarray:
    """Mark the encoded covariates (C,) that are 0 or 1: flags, and indicators of categories."""
    is_flag = [x.categories is not None or x.is_flag for x in schema.covariates]
    return np.repeat(is_flag, [x.width for x in schema.covariates]).astype(bool)


def facts_of(schema: Schema, layout: Layout, block: SeriesBlock) -> BlockFacts:
    """Describe the dates, periods and covariates from which a block's terms may be made."""
    varies = np.asarray((block.moments.high > block.moments.low).any(axis=0))
    numbers = np.arange(len(varies))
    groups = [numbers[features][varies[features]] for features in schema.features]
    return BlockFacts(
        block.dates,
        (layout.sp, *layout.other_periods),
        block.ticks.shape[1],
        layout.effects.reads_dates,
        tuple(tuple(group.tolist()) for group in groups),
        tuple(covariate.role == "past" for covariate in schema.covariates),
        flag_features(schema),
        layout.effects.signs,
    )
