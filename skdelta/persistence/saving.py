"""Convert the state of a forecaster or a detector to and from its saved format.

The saved format is a dict of built-in types and numpy arrays (``serialization.py``). Loading takes
four steps:

1. Refuse a format that is newer than this release.
2. Bring the plain dicts of an older format up to date (``conversion/formats.py``).
3. Build the records, and build each network and load its weights.
4. Compute whatever an older format did not save (``conversion/refitting.py``).

docs/architecture.md describes the format, and how to change it.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import torch

from skdelta.anomaly.monitor import Monitor
from skdelta.features.framing import Framing
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.covariates import Covariate
from skdelta.networks.base import Layout, Network
from skdelta.networks.inputs import Inputs
from skdelta.networks.pipeline import EffectSettings, Pipeline
from skdelta.networks.time_llm.backbone import Backbone
from skdelta.persistence.conversion.formats import convert_detector, convert_forecaster
from skdelta.persistence.conversion.refitting import complete_detector, complete_forecaster
from skdelta.persistence.serialization import (
    FORMAT_VERSION,
    FRAME_RECORDS,
    check_format,
    from_plain,
    to_plain,
)
from skdelta.preprocessing.bounds import Bounds
from skdelta.preprocessing.closures import Closures
from skdelta.preprocessing.demand.fitting import DemandFit, DemandPrior
from skdelta.preprocessing.demand.model import Demand
from skdelta.preprocessing.effects.fitting import FittedTerms, SharedTerms
from skdelta.preprocessing.effects.series import Moments, TypicalVariation
from skdelta.preprocessing.effects.step import Effects
from skdelta.preprocessing.effects.terms import Term
from skdelta.preprocessing.log import Log
from skdelta.preprocessing.outliers import Outliers
from skdelta.preprocessing.preparation import Preparation
from skdelta.preprocessing.scale import Scale
from skdelta.runtime import seeded

# These are the records that a saved estimator may hold. Files contain each key, and the names of
# the fields of each class, so changing either needs a conversion. A class may be renamed or moved.
_RECORDS: dict[str, type] = FRAME_RECORDS | {
    "backbone": Backbone,
    "bounds": Bounds,
    "context": SeriesState,
    "covariate": Covariate,
    "closures": Closures,
    "demand": Demand,
    "demand fit": DemandFit,
    "demand prior": DemandPrior,
    "effect settings": EffectSettings,
    "fitted terms": FittedTerms,
    "inputs": Inputs,
    "monitor": Monitor,
    "moments": Moments,
    "shared terms": SharedTerms,
    "term": Term,
    "typical variation": TypicalVariation,
    "weighted effects": Effects,
    "layout": Layout,
    "log": Log,
    "outliers": Outliers,
    "pipeline": Pipeline,
    "preparation": Preparation,
    "scale": Scale,
}
_MODEL_KEYS = "model", "pretrained"  # Each of these holds a ``Model`` or None.
# Such a function builds an untrained network and its framing from a layout, settings and a seed.
Build = Callable[[Layout, dict[str, Any], int], tuple[Network, Framing]]


def pack(state: dict[str, Any]) -> dict[str, Any]:
    """Return a forecaster's state in the saved format."""
    models = {name: _pack_model(state[name]) for name in _MODEL_KEYS}
    return to_plain({"format_version": FORMAT_VERSION, **state, **models}, _RECORDS)


def unpack(saved: dict[str, Any], build: Build) -> dict[str, Any]:
    """Return a forecaster's state from any saved format. ``saved`` may be changed in place."""
    check_format(saved)
    convert_forecaster(saved)
    state = from_plain(saved, _RECORDS)
    state |= {name: _unpack_model(state[name], build) for name in _MODEL_KEYS if state[name]}
    return complete_forecaster(state)


def _pack_model(model: Model | None) -> dict[str, Any] | None:
    """Return the model's fields as a dict, with arrays of weights in place of the network."""
    if model is None:
        return None
    saved = {field.name: getattr(model, field.name) for field in fields(model)}
    # The framing is rebuilt on loading, and the teacher is needed only during a fit.
    del saved["framing"], saved["teacher"]
    weights = saved.pop("network").state_dict()
    saved["weights"] = {name: tensor.cpu().numpy() for name, tensor in weights.items()}
    return saved


def _unpack_model(saved: dict[str, Any], build: Build) -> Model:
    """Build the network from its saved settings, load its weights, and return the model."""
    # Building draws initial weights, which must not disturb the global random state.
    with seeded(0):
        network, framing = build(saved["layout"], saved["settings"], saved["seed"])
    weights = {name: torch.tensor(array) for name, array in saved.pop("weights").items()}
    network.load_state_dict(weights)
    return Model(network, framing, **saved)


def pack_detector(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return a detector's attributes in the saved format."""
    return {"format_version": FORMAT_VERSION, "attributes": to_plain(attributes, _RECORDS)}


def unpack_detector(saved: dict[str, Any]) -> dict[str, Any]:
    """Return a detector's attributes from any saved format. ``saved`` may be changed in place."""
    check_format(saved)
    convert_detector(saved)
    return complete_detector(from_plain(saved["attributes"], _RECORDS))
