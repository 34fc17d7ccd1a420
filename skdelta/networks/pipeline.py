"""A pipeline lists the steps that prepare a model's series, and says how its network reads them."""

from dataclasses import dataclass, replace
from typing import Literal

PretrainedPart = Literal["head", "network"]


@dataclass(frozen=True)
class Pipeline:
    """The recipe by which series are prepared for a network.

    It is saved with the weights, which only make sense on series that are prepared in this way.
    """

    # The steps, in the order in which they are applied. Each is a file of
    # ``skdelta.preprocessing``.
    steps: tuple[str, ...]
    # Whether the network forecasts the offset from seasonal naive, and blends the baselines.
    seasonal_framing: bool
    # Whether a day earlier means the same local time, across a change to or from daylight saving.
    follows_local_clock: bool
    # Which part began from pretrained weights, if any. A whole pretrained network reads one column
    # at a time.
    pretrained_part: PretrainedPart | None = None
    # Whether the network is told of the effects and the leading columns, and learnt to weigh them.
    weighs_effects: bool = False

    @property
    def is_pretrained(self) -> bool:
        return self.pretrained_part is not None


# This is for ``seasonal_framing=False``, where a network reads its series much as in its paper.
PAPER = Pipeline(("bounds", "log", "scale"), seasonal_framing=False, follows_local_clock=False)
# This is the default.
SEASONAL = Pipeline(
    ("bounds", "closures", "effects", "log", "scale", "forgetting", "launch", "outliers"),
    seasonal_framing=True,
    follows_local_clock=True,
)


def pretrained_pipeline(part: PretrainedPart, weighs_effects: bool) -> Pipeline:
    """Return the default pipeline, for a model whose ``part`` starts from pretrained weights."""
    return replace(SEASONAL, pretrained_part=part, weighs_effects=weighs_effects)
