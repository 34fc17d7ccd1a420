"""Describe how one kind of forecaster differs from the others.

Shared code never asks which model it serves. It asks the estimator's ``Family``, whose defaults
suit a network that reads values and gives quantiles. A model with other needs subclasses it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from skdelta.features.framing import Framing, ValueFraming
from skdelta.features.windows import WindowSource
from skdelta.forecasting.settings import defaults
from skdelta.forecasting.settings.parameters import SharedParameters, own_parameters
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout, Network
from skdelta.networks.distillation import QuantileDistillation
from skdelta.training.plan import Plan

Settings = dict[str, Any]  # These are the hyperparameters from which a network is built.
# A pretrained network's loss scores this many steps of a window. Its larger head makes each step
# cost twice as much as from scratch.
_SCORED_IF_PRETRAINED = 32


@dataclass(frozen=True)
class Family:
    """The recipe by which one kind of network is built, given pretrained weights, and trained."""

    network_type: Callable[..., Network]
    pretrained: tuple[str, ...] = ()  # The kinds of weights that it takes. The first is shipped.
    mixes_columns: bool = False  # Whether it can read a series' columns together.
    any_length: bool = False  # Whether one set of weights serves windows of any length.
    adjustable: tuple[str, ...] = ("dropout",)  # The parameters that may change after ``pretrain``.
    n_tokens: int = 24  # The number of patches that an automatic ``patch_length`` aims for.
    effort: float = 1.0  # A factor on the automatic ``max_steps``.
    output_layers: tuple[str, ...] = ("head.",)  # Prefixes of the weights that count as the head.
    adaptation_steps: int = 80  # The steps for which a changed network imitates the pretrained one.

    # This is the loss by which a changed network learns from the pretrained one, its teacher.
    distillation: ClassVar[Callable[..., Network]] = QuantileDistillation
    # The teacher takes these settings from it: they shape a batch, or do not affect the weights.
    shared_with_teacher: ClassVar[tuple[str, ...]] = ()

    def settings(self, parameters: Any, source: WindowSource) -> Settings:
        """Return the estimator's own parameters, with the automatic ones chosen."""
        settings = own_parameters(parameters)
        if settings.get("patch_length", 1) is None:
            settings["patch_length"] = defaults.patch_length(source.layout, self.n_tokens)
        return settings

    def resolved(self, settings: Settings, layout: Layout) -> Settings:
        """Return the settings with a value for each None that the network would resolve itself."""
        return settings

    def weights_for(self, network: Network, donor: Network) -> dict[str, Tensor]:
        """Return the pretrained donor's weights by name, arranged as ``network`` reads them."""
        return dict(donor.named_parameters())

    def network(self, layout: Layout, settings: Settings) -> Network:
        """Build a network with random weights."""
        return self.network_type(layout, **settings)

    def framing(self, layout: Layout, settings: Settings, seed: int) -> Framing:
        """Build the framing, which turns windows into batches and outputs into quantiles."""
        if layout.pipeline.is_pretrained:
            return ValueFraming(layout, _SCORED_IF_PRETRAINED)
        return ValueFraming(layout)

    def build(self, layout: Layout, settings: Settings, seed: int) -> tuple[Network, Framing]:
        """Build a network in evaluation mode, and its framing."""
        return self.network(layout, settings).eval(), self.framing(layout, settings, seed)

    def reason_against_pretrained(self, parameters: Any, schema: Schema) -> str | None:
        """Return the reason why no pretrained weights can be used, or None if they can."""
        return None if parameters.seasonal_framing else "they need seasonal_framing=True"

    def is_pretrained_whole(self, layout: Layout) -> bool:
        """Return whether a network of this layout began from weights for more than its head."""
        return layout.pipeline.pretrained_part == "network"

    def n_columns_at_once(self, parameters: Any, n_columns: int) -> int:
        """Return how many of a series' ``n_columns`` go into one window."""
        return n_columns if self.mixes_columns else 1

    def must_mix_columns(self, parameters: Any, schema: Schema) -> bool:
        """Return whether the user has asked for several columns to be read together."""
        return False

    def n_calibration_windows(self, horizon: int) -> int:
        """Return the most held-out windows to forecast for calibration."""
        return 2048

    def plan(self, parameters: SharedParameters, max_steps: int, seed: int) -> Plan:
        """Return the training loop's basic settings, which ``Trainer`` then adapts."""
        return Plan(
            max_steps,
            parameters.learning_rate,
            parameters.weight_decay,
            seed,
            patience=parameters.patience or Plan.patience,
            max_time=parameters.max_time,
            refit=parameters.refit,
            compile=parameters.compile,
            verbose=bool(parameters.verbose),
        )
