"""A recipe says how a fitted model prepares its series, and what its network is given."""

from dataclasses import dataclass, replace
from typing import Any

from skdelta.networks.inputs import BASIC, EXTENDED, Inputs


@dataclass(frozen=True)
class Recipe:
    """Saved by its name, so a released recipe never changes."""

    name: str
    steps: tuple[str, ...]  # each is a file of ``skdelta.preprocessing``
    inputs: Inputs
    preparation: Any = None  # a subclass of ``Preparation`` to fit them with, if not that itself

    def has(self, step: str) -> bool:
        return step in self.steps

    @property
    def is_for_pretrained(self) -> bool:
        return self.inputs == EXTENDED


PAPER = Recipe("paper", ("bounds", "log", "scale"), BASIC)  # seasonal_framing=False
SCRATCH = Recipe(
    "scratch",
    ("bounds", "closures", "effects", "log", "scale", "launch", "outliers", "seasons"),
    BASIC,
)
PRETRAINED = replace(SCRATCH, name="pretrained", inputs=EXTENDED)
RECIPES = {recipe.name: recipe for recipe in (PAPER, SCRATCH, PRETRAINED)}
