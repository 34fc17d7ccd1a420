"""Build an untrained ``Model``: choose its settings, and load the weights that it starts from."""

from dataclasses import replace
from typing import Any

import torch

from skdelta.features.windows import WindowSource
from skdelta.forecasting.fitting.transfer import (
    StartingWeights,
    are_equal,
    inherited_settings,
    start_from,
)
from skdelta.forecasting.settings.family import Family, Settings
from skdelta.forecasting.settings.layout import frequency
from skdelta.forecasting.settings.parameters import SharedParameters, own_defaults, own_parameters
from skdelta.forecasting.state.model import Model
from skdelta.frames.covariates import Covariate
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.runtime import resolve_device, resolve_seed, seeded

# So many weights take 2 GB, and four times that in training. A request for more is a mistake.
_MAX_WEIGHTS = 500_000_000
# If no size is above this, counting the weights first would cost more than building the network.
_SURELY_SMALL = 1024


def new_model(
    parameters: SharedParameters,
    family: Family,
    schema: Schema,
    source: WindowSource,
    pretrained: Model | None,
    start: StartingWeights | None,
) -> Model:
    """Build a model for the windows of ``source``, with its starting weights loaded.

    Those are the weights of ``pretrained`` or of ``start``, or random ones if both are None.
    """
    layout = source.layout
    seed = resolve_seed(parameters.random_state)
    architecture = _architecture(parameters, family, layout)
    if pretrained is None:
        settings = family.settings(parameters, source)
        if start:
            settings |= inherited_settings(start, parameters, layout)
    else:
        _check_architecture(parameters, family, architecture, pretrained)
        adjusted = {name: getattr(parameters, name) for name in family.adjustable}
        settings = pretrained.settings | adjusted

    teacher = started_from = None
    with seeded(seed):
        _check_size(family, layout, settings)
        network, framing = family.build(layout, settings, seed)
        if start:
            teacher = start_from(start, network, parameters, family, layout, settings)
            started_from = start.name
    if pretrained is not None:
        network.load_state_dict(pretrained.network.state_dict())
        started_from = "pretrain"

    return Model(
        network.to(resolve_device(parameters.device)),
        framing,
        layout,
        settings,
        architecture,
        schema.covariates,
        frequency(schema),
        seed,
        started_from=started_from,
        teacher=teacher,
    )


def with_layout(
    parameters: SharedParameters,
    family: Family,
    model: Model,
    layout: Layout,
    start: StartingWeights | None,
) -> Model:
    """Rebuild the network for a new layout, from ``start`` if given or else with its weights."""
    settings = model.settings | (inherited_settings(start, parameters, layout) if start else {})
    with seeded(model.seed):
        network, framing = family.build(layout, settings, model.seed)
        if start is not None:
            start_from(start, network, parameters, family, layout, settings)
    if start is None and (model.is_tuned or model.started_from):
        network.load_state_dict(model.network.state_dict())
    network = network.to(model.network.device)
    return replace(model, network=network, framing=framing, layout=layout, settings=settings)


def encoded_as(pretrained: Model, schema: Schema) -> Schema:
    """Return the schema with its covariates encoded as the pretrained weights expect."""
    _check_same(_covariate_roles(schema.covariates), _covariate_roles(pretrained.covariates))
    return replace(schema, covariates=pretrained.covariates)


def _covariate_roles(covariates: tuple[Covariate, ...]) -> dict[str, Any]:
    """Describe, for ``_check_same``, which covariates there are and which are known ahead."""
    roles = {x.name: "past" if x.role == "past" else "known" for x in covariates}
    return {"the covariates in X": roles}


def _architecture(parameters: SharedParameters, family: Family, layout: Layout) -> dict[str, Any]:
    """Return, by name, the choices that must stay the same for trained weights to be reused."""
    hyperparameters = own_parameters(parameters)
    tied = {name: x for name, x in hyperparameters.items() if name not in family.adjustable}
    tied |= {
        "seasonal_framing": parameters.seasonal_framing,
        "the number of columns": layout.n_columns,
    }
    if not family.any_length:
        tied |= {name: getattr(layout, name) for name in ("context_length", "prediction_length")}
    return tied


def _check_architecture(
    parameters: SharedParameters, family: Family, architecture: dict[str, Any], pretrained: Model
) -> None:
    """Raise an error if the architecture differs from that of the pretrained model.

    Giving explicitly a value that ``pretrain`` chose automatically does not count as a change.
    """
    # A parameter that is newer than the saved weights was at its default for them.
    defaults = {name: x for name, x in own_defaults(parameters).items() if name in architecture}
    in_use = family.resolved(defaults | pretrained.settings, pretrained.layout)
    must_match = {
        name: value
        for name, value in (defaults | pretrained.architecture).items()
        if not (name in in_use and are_equal(architecture[name], in_use[name]))
    }
    _check_same(architecture, must_match)


def _check_size(family: Family, layout: Layout, settings: Settings) -> None:
    """Raise an error if the network would be too large, without allocating its weights."""
    sizes = {name: x for name, x in settings.items() if type(x) is int}
    if max([*sizes.values(), layout.prediction_length]) <= _SURELY_SMALL:
        return
    with torch.device("meta"):
        network = family.network(layout, settings)
    n_weights = sum(weight.numel() for weight in network.parameters())
    if n_weights > _MAX_WEIGHTS:
        raise ValueError(
            f"The network would have {n_weights:,} weights, past the limit of "
            f"{_MAX_WEIGHTS:,}. Lower prediction_length or some of {sizes}."
        )


def _check_same(current: dict[str, Any], pretrained: dict[str, Any]) -> None:
    """Raise an error that names the first entry of ``pretrained`` that has changed."""
    for name, value in pretrained.items():
        if current[name] != value:
            raise ValueError(
                f"The pretrained weights cannot be kept, because the architecture changed: {name} "
                f"was {value!r} and is now {current[name]!r}. Change it back, or call reset() to "
                "discard the pretrained weights."
            )
