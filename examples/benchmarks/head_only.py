"""Define a forecaster with the shared head and no network, to show what a network adds."""

from dataclasses import dataclass

from skdelta.forecasters.base import NeuralForecaster
from skdelta.forecasting.settings.family import Family
from skdelta.networks.base import Layout
from skdelta.networks.distillation import HeadAlone


class _HeadFamily(Family):
    """A family that fine-tunes the head on the same budget as a wholly pretrained network."""

    def is_pretrained_whole(self, layout: Layout) -> bool:
        return True


@dataclass(kw_only=True, eq=False, repr=False)
class HeadOnlyForecaster(NeuralForecaster):
    _family = _HeadFamily(HeadAlone, ("head",))
