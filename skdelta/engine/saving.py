"""The saved form of a forecaster. docs/saving.md describes it, and how to change it."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import torch

from skdelta.engine.context import Context
from skdelta.engine.migration import upgraded
from skdelta.engine.model import Model
from skdelta.engine.serialization import (
    FORMAT_VERSION,
    FRAME_RECORDS,
    check_format,
    from_plain,
    to_plain,
)
from skdelta.frames.covariates import Covariate
from skdelta.networks.base import Layout, Network
from skdelta.networks.time_llm.backbone import Backbone
from skdelta.runtime import seeded
from skdelta.windows.effects import Effects, Response, SharedEffects
from skdelta.windows.framing import Framing
from skdelta.windows.pooling import Consensus
from skdelta.windows.scaling import Scales
from skdelta.windows.year import SharedYear, Year

_RECORDS: dict[str, type] = FRAME_RECORDS | {
    "backbone": Backbone,
    "consensus": Consensus,
    "context": Context,
    "covariate": Covariate,
    "effects": Effects,
    "layout": Layout,
    "response": Response,
    "scales": Scales,
    "shared effects": SharedEffects,
    "shared year": SharedYear,
    "year": Year,
}
_MODELS = "model", "pretrained"
# From a layout, settings and a seed to an untrained network and its framing
Build = Callable[[Layout, dict[str, Any], int], tuple[Network, Framing]]


def pack(state: dict[str, Any]) -> dict[str, Any]:
    models = {name: _pack_model(state[name]) for name in _MODELS}
    return to_plain({"format_version": FORMAT_VERSION, **state, **models}, _RECORDS)


def unpack(saved: dict[str, Any], build: Build) -> dict[str, Any]:
    check_format(saved)
    state = from_plain(upgraded(saved), _RECORDS)
    return state | {name: _unpack_model(state[name], build) for name in _MODELS if state[name]}


def _pack_model(model: Model | None) -> dict[str, Any] | None:
    if model is None:
        return None
    saved = {f.name: getattr(model, f.name) for f in fields(model)}
    del saved["framing"]
    weights = saved.pop("network").state_dict()
    return saved | {"weights": {name: x.cpu().numpy() for name, x in weights.items()}}


def _unpack_model(saved: dict[str, Any], build: Build) -> Model:
    with seeded(0):
        network, framing = build(saved["layout"], saved["settings"], saved["seed"])
    network.load_state_dict({name: torch.tensor(x) for name, x in saved.pop("weights").items()})
    return Model(network, framing, **saved)
