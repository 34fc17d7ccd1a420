"""The saved form of a forecaster. docs/saving.md describes it, and how to change it."""

from contextlib import suppress
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from sktime.forecasting.base import ForecastingHorizon

from skdelta.data.context import Context
from skdelta.data.covariates import Covariate
from skdelta.data.grid import Grid
from skdelta.data.panel import Panel
from skdelta.data.scaling import Scales
from skdelta.data.schema import Schema
from skdelta.forecasters.model import Model
from skdelta.networks.base import MEDIAN, Layout
from skdelta.networks.time_llm.backbone import Backbone
from skdelta.plain import FORMAT_VERSION, check_format, from_plain, to_plain
from skdelta.runtime import resolve_device, seeded

if TYPE_CHECKING:
    from skdelta.forecasters.base import NeuralForecaster

_RECORDS: dict[str, type] = {
    "backbone": Backbone,
    "context": Context,
    "covariate": Covariate,
    "grid": Grid,
    "layout": Layout,
    "panel": Panel,
    "scales": Scales,
    "schema": Schema,
}
# Saved under other names, or rebuilt. Any other attribute is the user's or sktime's, and is kept.
_HANDLED = {"_model", "_context", "pretrained_", "_fh", "_cutoff", "_y_metadata"}


def pack(forecaster: "NeuralForecaster") -> dict[str, Any]:
    state, parameters = vars(forecaster), forecaster.get_params(deep=False)
    fh, metadata = state["_fh"], state.get("_y_metadata")
    if metadata is not None:
        metadata = metadata | {"feature_kind": [int(kind) for kind in metadata["feature_kind"]]}
    saved = {
        "format_version": FORMAT_VERSION,
        "parameters": parameters,
        "model": _pack_model(state.get("_model")),
        "pretrained": _pack_model(state.get("pretrained_")),
        "context": state.get("_context"),
        "fh": None if fh is None else {"values": fh.to_pandas(), "is_relative": fh.is_relative},
        "y_metadata": metadata,
        "attributes": {k: v for k, v in state.items() if k not in _HANDLED | parameters.keys()},
    }
    return to_plain(saved, _RECORDS)


def unpack(forecaster: "NeuralForecaster", saved: dict[str, Any]) -> None:
    check_format(saved)
    saved = from_plain(_upgraded(saved), _RECORDS)
    type(forecaster).__init__(forecaster, **saved["parameters"])
    forecaster.__dict__.update(saved["attributes"])
    if saved["y_metadata"] is not None:
        forecaster._y_metadata = saved["y_metadata"]
    if saved["fh"] is not None:
        forecaster._fh = ForecastingHorizon(**saved["fh"])
    if saved["pretrained"] is not None:
        forecaster.pretrained_ = _unpack_model(forecaster, saved["pretrained"])
    if saved["model"] is not None:
        forecaster._keep(_unpack_model(forecaster, saved["model"]), saved["context"])


def _upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    if saved["format_version"] == 1 and (context := saved["context"]) is not None:
        stretch = np.ones((*context["scales"]["center"].shape, MEDIAN))
        added = {"stretch": stretch, "unscored_from": context["panel"]["stops"]}
        saved = saved | {"context": context | added}
    return saved


def _pack_model(model: Model | None) -> dict[str, Any] | None:
    if model is None:
        return None
    saved = {f.name: getattr(model, f.name) for f in fields(model)}
    del saved["framing"]
    weights = saved.pop("network").state_dict()
    return saved | {"weights": {name: x.cpu().numpy() for name, x in weights.items()}}


def _unpack_model(forecaster: "NeuralForecaster", saved: dict[str, Any]) -> Model:
    layout, settings = saved["layout"], saved["settings"]
    with seeded(0):
        network = forecaster._network(layout, settings).eval()
    network.load_state_dict({name: torch.tensor(x) for name, x in saved.pop("weights").items()})
    with suppress(ValueError):  # the device is gone, so the CPU serves
        network.to(resolve_device(forecaster.device))
    return Model(network, forecaster._framing(layout, settings, saved["seed"]), **saved)
