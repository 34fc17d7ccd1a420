"""Recipes that no new fit uses."""

from skdelta.networks.inputs import BASIC
from skdelta.networks.recipes import Recipe

_SEASONS_ONLY = Recipe("seasons only", ("bounds", "log", "scale", "seasons"), BASIC)  # formats 1, 2
RECIPES = {recipe.name: recipe for recipe in (_SEASONS_ONLY,)}
