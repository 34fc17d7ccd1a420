"""The shared framing and head with no network, pretrained alike, to show what a network adds."""

from dataclasses import dataclass

from torch import Tensor

from skdelta.engine.family import Family
from skdelta.forecasters.base import NeuralForecaster
from skdelta.networks.base import N_FEATURES, Layout, ValueBatch
from skdelta.networks.head import QuantileNetwork


class NoNetwork(QuantileNetwork):
    def forward(self, batch: ValueBatch) -> Tensor:
        return batch.reach.new_zeros(*batch.reach.shape, N_FEATURES)


class _HeadFamily(Family):
    def is_pretrained_whole(self, layout: Layout) -> bool:
        return True


@dataclass(kw_only=True, eq=False, repr=False)
class HeadOnlyForecaster(NeuralForecaster):
    _family = _HeadFamily(NoNetwork, ("head",))
