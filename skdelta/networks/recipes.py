"""A recipe says how a fitted model prepares its series, and what its network is given."""

from dataclasses import dataclass, replace
from typing import Any

from skdelta.networks.inputs import BASIC, EXTENDED, FULL, Inputs


@dataclass(frozen=True)
class Recipe:
    """Saved by its name, so a released recipe never changes."""

    name: str
    steps: tuple[str, ...]  # each is a file of ``skdelta.preprocessing``
    inputs: Inputs
    preparation: Any = None  # a subclass of ``Preparation`` to fit them with, if not that itself
    is_univariate: bool = False  # whether any network reads one column at a time

    def has(self, step: str) -> bool:
        return step in self.steps

    @property
    def is_for_pretrained(self) -> bool:
        return self.inputs != BASIC

    @property
    def shows_records(self) -> bool:
        """Whether the network is told of effects and leaders, and judges how far to trust them."""
        return self.inputs == FULL


PAPER = Recipe("paper", ("bounds", "log", "scale"), BASIC)  # seasonal_framing=False
SCRATCH = Recipe(
    "scratch",
    ("bounds", "closures", "effects", "log", "scale", "launch", "outliers", "seasons"),
    BASIC,
)
PRETRAINED = replace(SCRATCH, name="pretrained", inputs=EXTENDED)  # DiffGPT, and older files
PRETRAINED_HEAD = replace(SCRATCH, name="pretrained head", inputs=FULL)
PRETRAINED_NETWORK = replace(PRETRAINED_HEAD, name="pretrained network", is_univariate=True)
RECIPES = {x.name: x for x in (PAPER, SCRATCH, PRETRAINED, PRETRAINED_HEAD, PRETRAINED_NETWORK)}
