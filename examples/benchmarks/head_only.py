"""The shared framing and head with no network under them, to show what a network adds."""

from dataclasses import dataclass

from torch import Tensor

from skdelta.forecasters.base import NeuralForecaster
from skdelta.networks.base import N_FEATURES, ValueBatch
from skdelta.networks.head import QuantileNetwork


class NoNetwork(QuantileNetwork):
    def forward(self, batch: ValueBatch) -> Tensor:
        return batch.reach.new_zeros(*batch.reach.shape, N_FEATURES)


@dataclass(kw_only=True, eq=False, repr=False)
class HeadOnlyForecaster(NeuralForecaster):
    _network_type = NoNetwork
