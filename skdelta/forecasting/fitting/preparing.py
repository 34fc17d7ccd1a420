"""Fit the preparation steps and the demand model to the series, as the parameters ask."""

from typing import Any

from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.preprocessing.sketching import prepare_with_demand


def prepare_series(
    parameters: SharedParameters, schema: Schema, panel: Panel, layout: Layout, shared_effects: Any
) -> SeriesState:
    """Return the state of the panel's series, with a newly fitted preparation.

    If ``shared_effects`` is None, the effects' terms and prior are chosen from this panel.
    Otherwise they are the given ones, or ``NO_EFFECTS``, and each series is fitted on its own.
    """
    # Series that the demand model forecasts alone need not be prepared for the network, unless it
    # is to be trained on them, or has to give their likelihood as DiffGPT does.
    may_sketch = (
        bool(parameters.non_negative)
        and layout.pipeline.weighs_effects
        and not parameters.max_steps
    )
    preparation = prepare_with_demand(
        schema, panel, layout, parameters.log_scale, shared_effects, may_sketch
    )
    return SeriesState.initial(schema, panel, preparation)
