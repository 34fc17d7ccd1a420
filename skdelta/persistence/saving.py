"""The saved form of a forecaster. docs/saving.md describes it, and how to change it."""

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
from skdelta.networks.pipeline import Pipeline
from skdelta.networks.time_llm.backbone import Backbone
from skdelta.persistence.conversion.formats import convert, convert_detector
from skdelta.persistence.conversion.refitting import completed, completed_detector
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
from skdelta.preprocessing.effects.fitting import Fitted, Shared
from skdelta.preprocessing.effects.series import Moments, TypicalVariation
from skdelta.preprocessing.effects.step import Effects
from skdelta.preprocessing.effects.terms import Term
from skdelta.preprocessing.log import Log
from skdelta.preprocessing.outliers import Outliers
from skdelta.preprocessing.preparation import Preparation
from skdelta.preprocessing.scale import Scale
from skdelta.runtime import seeded

_RECORDS: dict[str, type] = FRAME_RECORDS | {
    "backbone": Backbone,
    "bounds": Bounds,
    "context": SeriesState,
    "covariate": Covariate,
    "closures": Closures,
    "demand": Demand,
    "demand fit": DemandFit,
    "demand prior": DemandPrior,
    "fitted terms": Fitted,
    "monitor": Monitor,
    "moments": Moments,
    "shared terms": Shared,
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
_MODELS = "model", "pretrained"
# From a layout, settings and a seed to an untrained network and its framing
Build = Callable[[Layout, dict[str, Any], int], tuple[Network, Framing]]


def pack(state: dict[str, Any]) -> dict[str, Any]:
    models = {name: _pack_model(state[name]) for name in _MODELS}
    return to_plain({"format_version": FORMAT_VERSION, **state, **models}, _RECORDS)


def unpack(saved: dict[str, Any], build: Build) -> dict[str, Any]:
    check_format(saved)
    convert(saved)
    state = from_plain(saved, _RECORDS)
    state |= {name: _unpack_model(state[name], build) for name in _MODELS if state[name]}
    return completed(state)


def _pack_model(model: Model | None) -> dict[str, Any] | None:
    if model is None:
        return None
    saved = {f.name: getattr(model, f.name) for f in fields(model)}
    del saved["framing"], saved["teacher"]
    weights = saved.pop("network").state_dict()
    return saved | {"weights": {name: x.cpu().numpy() for name, x in weights.items()}}


def _unpack_model(saved: dict[str, Any], build: Build) -> Model:
    with seeded(0):
        network, framing = build(saved["layout"], saved["settings"], saved["seed"])
    network.load_state_dict({name: torch.tensor(x) for name, x in saved.pop("weights").items()})
    return Model(network, framing, **saved)


def pack_detector(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "attributes": to_plain(attributes, _RECORDS)}


def unpack_detector(saved: dict[str, Any]) -> dict[str, Any]:
    check_format(saved)
    convert_detector(saved)
    return completed_detector(from_plain(saved["attributes"], _RECORDS))
