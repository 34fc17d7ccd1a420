"""An untrained ``Model``: its settings, its network, and the weights that it starts from."""

from dataclasses import replace
from typing import Any, Protocol

import torch

from skdelta.engine.family import Family, Settings
from skdelta.engine.layout import frequency
from skdelta.engine.model import Model
from skdelta.engine.parameters import SharedParameters, own_defaults, own_parameters
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout, Network
from skdelta.networks.pipeline import Pipeline
from skdelta.runtime import resolve_device, resolve_seed, seeded
from skdelta.windows.cutting import WindowSource

_MAX_WEIGHTS = 500_000_000  # 2 GB, and four times that in training: more is a slip
_SURELY_SMALL = 1024  # with no size above this, a dry run would cost more than the network


class Start(Protocol):
    """Weights from a file."""

    @property
    def name(self) -> str:
        """As ``weights_`` gives it."""

    @property
    def pipeline(self) -> Pipeline:
        """The one that they were trained with."""

    def settings(self, layout: Layout) -> Settings:
        """Those that the weights are tied to."""

    def give_to(self, network: Network, settings: Settings) -> None: ...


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
        settings = family.settings(given, source) | (start.settings(layout) if start else {})
    else:
        # A parameter that is newer than the saved weights was at its default for them.
        newer = {k: x for k, x in own_defaults(given).items() if k in architecture}
        _check_same(architecture, newer | pretrained.architecture)
        settings = pretrained.settings | {name: getattr(given, name) for name in family.adjustable}
    with seeded(seed):
        _check_size(family, layout, settings)
        network, framing = family.build(layout, settings, seed)
    if pretrained is not None:
        network.load_state_dict(pretrained.network.state_dict())
    elif start is not None:
        start.give_to(network, settings)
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
    )


def with_layout(
    given: SharedParameters, family: Family, model: Model, layout: Layout, start: Start | None
) -> Model:
    """For other windows: from the ``start`` again, or else with the weights that it has."""
    settings = model.settings | (start.settings(layout) if start else {})
    with seeded(model.seed):
        network, framing = family.build(layout, settings, model.seed)
    if start is not None:
        start.give_to(network, settings)
    elif model.is_tuned or model.started_from:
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
