"""This module defines the pipelines that a new fit chooses from.

Each pairs a list of preparation steps with the features that the network then reads. A saved model
holds its own copy of its pipeline.
"""

from dataclasses import replace

from skdelta.features.names import BASIC, FULL
from skdelta.networks.pipeline import Pipeline, PretrainedPart

# This is for ``seasonal_framing=False``, where a network reads its series much as in its paper.
PAPER = Pipeline(
    ("bounds", "log", "scale"), seasonal_framing=False, follows_local_clock=False, inputs=BASIC
)
# This is the default for weights that are trained from scratch.
SEASONAL = Pipeline(
    ("bounds", "closures", "effects", "log", "scale", "forgetting", "launch", "outliers"),
    seasonal_framing=True,
    follows_local_clock=True,
    inputs=BASIC,
)


def pretrained_pipeline(part: PretrainedPart, weighs_effects: bool) -> Pipeline:
    """Return the default pipeline, for a model whose ``part`` starts from pretrained weights."""
    return replace(SEASONAL, inputs=FULL, pretrained_part=part, weighs_effects=weighs_effects)
