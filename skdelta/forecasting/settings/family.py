"""What sets one kind of forecaster apart. Each estimator owns one of these."""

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
from skdelta.networks.imitation import QuantileImitation
from skdelta.training.loop import Plan

Settings = dict[str, Any]  # all that was chosen to build a network and its framing
_SCORED_IF_PRETRAINED = 32  # steps of a window; a larger head makes each cost twice as much


@dataclass(frozen=True)
class Family:
    network_type: Callable[..., Network]
    pretrained: tuple[str, ...] = ()  # the kinds of weights that it takes; the first is shipped
    mixes_columns: bool = False  # else each column is a series to the network
    any_length: bool = False  # whether one set of weights serves any window
    adjustable: tuple[str, ...] = ("dropout",)  # parameters that may change after pretrain
    n_tokens: int = 24  # that an automatic patch_length aims for
    effort: float = 1.0  # scales the automatic max_steps
    output_layers: tuple[str, ...] = ("head.",)  # those that come after the network's features
    adaptation_steps: int = 80  # in which a changed network imitates the pretrained one

    # The loss by which a changed network learns from the pretrained one, and the settings that the
    # two have in common: those that shape a batch, or that do not bear on the weights.
    imitation: ClassVar[Callable[..., Network]] = QuantileImitation
    shared_with_teacher: ClassVar[tuple[str, ...]] = ()

    def settings(self, given: Any, source: WindowSource) -> Settings:
        """The estimator's own parameters, with the automatic ones chosen."""
        settings = own_parameters(given)
        if settings.get("patch_length", 1) is None:
            settings["patch_length"] = defaults.patch_length(source.layout, self.n_tokens)
        return settings

    def spelled_out(self, settings: Settings, layout: Layout) -> Settings:
        """With a value in place of each None that the network would resolve by itself."""
        return settings

    def weights_for(self, network: Network, donor: Network) -> dict[str, Tensor]:
        """The donor's weights by name, arranged as the network reads them."""
        return dict(donor.named_parameters())

    def network(self, layout: Layout, settings: Settings) -> Network:
        return self.network_type(layout, **settings)

    def framing(self, layout: Layout, settings: Settings, seed: int) -> Framing:
        if layout.pipeline.is_pretrained:
            return ValueFraming(layout, _SCORED_IF_PRETRAINED)
        return ValueFraming(layout)

    def build(self, layout: Layout, settings: Settings, seed: int) -> tuple[Network, Framing]:
        return self.network(layout, settings).eval(), self.framing(layout, settings, seed)

    def misfit(self, given: Any, schema: Schema) -> str | None:
        """Why no pretrained weights can serve, if so."""
        return None if given.seasonal_framing else "they need seasonal_framing=True"

    def is_pretrained_whole(self, layout: Layout) -> bool:
        """Whether a network of this layout began from weights for more than its head."""
        return layout.pipeline.pretrained_part == "network"

    def n_columns_at_once(self, given: Any, n_columns: int) -> int:
        return n_columns if self.mixes_columns else 1

    def must_mix_columns(self, given: Any, schema: Schema) -> bool:
        """Whether the user has asked for several columns to be read together."""
        return False

    def n_calibration_windows(self, horizon: int) -> int:
        return 2048

    def plan(self, given: SharedParameters, max_steps: int, seed: int) -> Plan:
        return Plan(
            max_steps,
            given.learning_rate,
            given.weight_decay,
            seed,
            patience=given.patience or Plan.patience,
            max_time=given.max_time,
            refit=given.refit,
            compile=given.compile,
            verbose=bool(given.verbose),
        )
