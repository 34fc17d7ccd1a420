"""The recipes and the records that no new fit uses, under their saved names."""

from skdelta.networks.inputs import BASIC, EXTENDED
from skdelta.networks.recipes import Recipe
from skdelta.persistence.legacy.effects import Effects, Response, SharedEffects
from skdelta.persistence.legacy.monitor import MedianMonitor
from skdelta.persistence.legacy.pooling import PanelPrior
from skdelta.persistence.legacy.preparation import LinearPreparation
from skdelta.persistence.legacy.token_scores import TokenMonitor
from skdelta.persistence.legacy.year import SharedYear, Year

_UNITS = "bounds", "log", "scale"
_LINEAR = *_UNITS, "launch", "linear effects", "outliers", "seasons"
_ALL = (
    Recipe("paper, linear", _UNITS, BASIC, LinearPreparation),
    Recipe("seasons only", (*_UNITS, "seasons"), BASIC, LinearPreparation),
    Recipe("scratch, linear", _LINEAR, BASIC, LinearPreparation),
    Recipe("pretrained, linear", _LINEAR, EXTENDED, LinearPreparation),
)
RECIPES = {recipe.name: recipe for recipe in _ALL}
RECORDS: dict[str, type] = {
    "effects": Effects,
    "linear preparation": LinearPreparation,
    "median monitor": MedianMonitor,
    "token monitor": TokenMonitor,
    "panel prior": PanelPrior,
    "response": Response,
    "shared effects": SharedEffects,
    "shared year": SharedYear,
    "year": Year,
}
