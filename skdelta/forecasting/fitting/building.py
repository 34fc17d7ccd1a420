"""An untrained ``Model``: its settings, its network, and the weights that it starts from."""

from dataclasses import replace
from typing import Any

import torch

from skdelta.features.windows import WindowSource
from skdelta.forecasting.fitting.transfer import Start, are_equal, settings_left_to, start_from
from skdelta.forecasting.settings.family import Family, Settings
from skdelta.forecasting.settings.layout import frequency
from skdelta.forecasting.settings.parameters import SharedParameters, own_defaults, own_parameters
from skdelta.forecasting.state.model import Model
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.runtime import resolve_device, resolve_seed, seeded

_MAX_WEIGHTS = 500_000_000  # 2 GB, and four times that in training: more is a slip
_SURELY_SMALL = 1024  # with no size above this, a dry run would cost more than the network


def new_model(
    given: SharedParameters,
    family: Family,
    schema: Schema,
    source: WindowSource,
    pretrained: Model | None,
    start: Start | None,
) -> Model:
    layout, seed = source.layout, resolve_seed(given.random_state)
    architecture = _architecture(given, family, layout)
    if pretrained is None:
        settings = family.settings(given, source)
        settings |= settings_left_to(start, given, layout) if start else {}
    else:
        _check_architecture(given, family, architecture, pretrained)
        settings = pretrained.settings | {name: getattr(given, name) for name in family.adjustable}
    with seeded(seed):
        _check_size(family, layout, settings)
        network, framing = family.build(layout, settings, seed)
        teacher = start_from(start, network, given, family, layout, settings) if start else None
    if pretrained is not None:
        network.load_state_dict(pretrained.network.state_dict())
    return Model(
        network.to(resolve_device(given.device)),
        framing,
        layout,
        settings,
        architecture,
        schema.covariates,
        frequency(schema),
        seed,
        started_from="pretrain" if pretrained else start.name if start else None,
        teacher=teacher,
    )


def with_layout(
    given: SharedParameters, family: Family, model: Model, layout: Layout, start: Start | None
) -> Model:
    """For other windows: from the ``start`` again, or else with the weights that it has."""
    settings = model.settings | (settings_left_to(start, given, layout) if start else {})
    with seeded(model.seed):
        network, framing = family.build(layout, settings, model.seed)
        if start is not None:
            start_from(start, network, given, family, layout, settings)
    if start is None and (model.is_tuned or model.started_from):
        network.load_state_dict(model.network.state_dict())
    network = network.to(model.network.device)
    return replace(model, network=network, framing=framing, layout=layout, settings=settings)


def encoded_as(pretrained: Model, schema: Schema) -> Schema:
    """With the covariates encoded as the pretrained weights expect."""
    given, known = (
        {c.name: "past" if c.role == "past" else "known" for c in covariates}
        for covariates in (schema.covariates, pretrained.covariates)
    )
    _check_same({"the covariates in X": given}, {"the covariates in X": known})
    return replace(schema, covariates=pretrained.covariates)


def _architecture(given: SharedParameters, family: Family, layout: Layout) -> dict[str, Any]:
    tied = {k: x for k, x in own_parameters(given).items() if k not in family.adjustable}
    tied |= {"seasonal_framing": given.seasonal_framing, "the number of columns": layout.n_columns}
    if not family.any_length:
        tied |= {name: getattr(layout, name) for name in ("context_length", "prediction_length")}
    return tied


def _check_architecture(
    given: SharedParameters, family: Family, architecture: dict[str, Any], pretrained: Model
) -> None:
    """Spelling out a value that ``pretrain`` chose by itself is no change."""
    # A parameter that is newer than the saved weights was at its default for them.
    newer = {k: x for k, x in own_defaults(given).items() if k in architecture}
    in_use = family.spelled_out(newer | pretrained.settings, pretrained.layout)
    changeable = {
        name: value
        for name, value in (newer | pretrained.architecture).items()
        if not (name in in_use and are_equal(architecture[name], in_use[name]))
    }
    _check_same(architecture, changeable)


def _check_size(family: Family, layout: Layout, settings: Settings) -> None:
    sizes = {name: x for name, x in settings.items() if type(x) is int}
    if max([*sizes.values(), layout.prediction_length]) <= _SURELY_SMALL:
        return
    with torch.device("meta"):
        n_weights = sum(p.numel() for p in family.network(layout, settings).parameters())
    if n_weights > _MAX_WEIGHTS:
        raise ValueError(
            f"The network would have {n_weights:,} weights, past the limit of "
            f"{_MAX_WEIGHTS:,}. Lower prediction_length or some of {sizes}."
        )


def _check_same(now: dict[str, Any], then: dict[str, Any]) -> None:
    for name, value in then.items():
        if now[name] != value:
            raise ValueError(
                f"The pretrained weights cannot be kept, because the architecture changed: {name} "
                f"was {value!r} and is now {now[name]!r}. Change it back, or call reset() to "
                "discard the pretrained weights."
            )
