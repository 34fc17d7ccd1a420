"""Make the table ``effects_``: the size of each covariate's and holiday's effect on each series.

``contrasts.py`` gives a series' expected value with a cause held low and held high. This module
expresses each such contrast as an elasticity, a factor, or a change per unit of the cause.

A "pair" is one column of one series, numbered ``series * D + column``.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.forecasting.reports.contrasts import ContrastFields, EffectMeasurer
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.calendar import steps_in_year
from skdelta.frames.covariates import Covariate
from skdelta.frames.result_tables import flat_keys
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.blocks import consecutive_blocks

_YEARS_READ = 1.1  # Effects are averaged over more than a year, as Easters can be 55 weeks apart.
_FEWEST_STEPS = 120  # They are averaged over at least this many steps, if the series have them.

_EffectKey = tuple[Hashable, int | None]  # An effect's name, and its encoded covariate if any.


def effect_table(predictor: Predictor) -> pd.DataFrame:
    """List each series' effects, with the estimate, its standard error and its unit."""
    state = predictor.series_state.with_older_rows()
    schema, panel = state.schema, state.panel

    tables = []
    for (name, feature), blocks in _measure_contrasts(state, predictor.model.layout).items():
        contrasts = pd.concat(blocks).dropna(subset="cause_high")
        is_positive = feature is not None and not (panel.covariates[:, feature] <= 0).any()
        if len(contrasts):
            tables.append(_in_units(name, contrasts, is_positive))
    if not tables:
        tables = [pd.DataFrame({"effect": [], "estimate": [], "standard_error": [], "unit": []})]
    table = pd.concat(tables).sort_index(kind="stable")

    series, columns = np.divmod(table.index.to_numpy(int), len(schema.columns))
    # A dummy row gives the keys their types even if the table is empty. It is dropped again, along
    # with the column of times.
    series = np.append(series, 0)
    keys = flat_keys(schema.index(series, panel.starts[series])).iloc[:-1, :-1]
    if len(schema.columns) > 1:
        keys = keys.assign(column=schema.columns[columns])
    return pd.concat([keys, table.reset_index(drop=True)], axis=1)


def _measure_contrasts(state: SeriesState, layout: Layout) -> dict[_EffectKey, list[pd.DataFrame]]:
    """Return each effect's contrasts, as one frame for each block of pairs, indexed by pair."""
    schema, panel = state.schema, state.panel
    sales = state.sales(layout)
    most_steps = max(_YEARS_READ * (steps_in_year(schema.grid) or 0), _FEWEST_STEPS)
    n_steps = int(np.clip(panel.lengths.max(), 2, most_steps))
    features = list(_varying_features(schema)) if "effects" in layout.pipeline.steps else []

    contrasts: dict[_EffectKey, list[pd.DataFrame]] = defaultdict(list)
    for pairs in consecutive_blocks(panel.n_series * len(schema.columns), n_steps):
        measurer = EffectMeasurer.of(state.preparation, sales, pairs, n_steps)
        measured: dict[_EffectKey, ContrastFields] = {}
        for name, covariate, feature in features:
            for effect, fields in measurer.covariate(name, covariate, feature):
                measured[effect, feature] = fields
        for holiday, fields in measurer.holidays():
            measured[holiday, None] = fields
        for key, fields in measured.items():
            contrasts[key].append(pd.DataFrame(fields, pairs))
    return contrasts


def _varying_features(schema: Schema) -> Iterator[tuple[Hashable, Covariate, int]]:
    """Yield the name, covariate and number of each encoded column that can change within a series.

    A category is compared with the usual one, which therefore has no row.
    """
    for covariate, features in zip(schema.covariates, schema.features, strict=True):
        if covariate.role == "static":
            continue
        if covariate.categories is None:
            yield covariate.name, covariate, features.start
            continue
        is_usual = covariate.reference_encoding(np.zeros(covariate.width))
        for i, category in enumerate(covariate.categories):
            if not is_usual[i]:
                is_boolean = isinstance(category, bool | np.bool_)
                name = covariate.name if is_boolean else f"{covariate.name}={category}"
                yield name, covariate, features.start + i


def _in_units(name: Hashable, contrasts: pd.DataFrame, is_positive: bool) -> pd.DataFrame:
    """Express one effect's contrasts in one unit for all series: the one that suits the most.

    ``is_positive`` says whether the cause has always been above 0, as an elasticity needs.
    """
    low, high = contrasts["low"], contrasts["high"]
    cause_low, cause_high = contrasts["cause_low"], contrasts["cause_high"]
    error = contrasts["standard_error"]
    multiplies = contrasts["multiplies"].mean() > 0.5
    is_price = "price" in str(name).lower()
    is_flag = (cause_low == 0).all() and (cause_high == 1).all()

    if is_positive and (multiplies or (is_price and (low >= 0).all())):
        unit = "elasticity"
        log_span = np.log(cause_high / cause_low)
        low = low.where(low > 0)
        high = high.where(high > 0)
        estimate = np.log(high / low) / log_span
        error = error / high / log_span
    elif is_flag and multiplies:
        unit = "factor"
        estimate = high / low
        error = error / low
    else:
        unit = "per unit"
        span = cause_high - cause_low
        estimate = (high - low) / span
        error = error / span
    table = pd.DataFrame({"estimate": estimate, "standard_error": error, "unit": unit})
    table.insert(0, "effect", [name] * len(table))
    return table.dropna()  # Nothing is known of a covariate that never varied.
