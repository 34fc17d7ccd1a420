"""This module defines the two records that say how a model's series are prepared for its network.

A ``Pipeline`` lists the preparation steps and the network's inputs. ``EffectSettings`` says which
effects those steps may look for. Both are fields of the model's ``Layout``.
"""

from dataclasses import dataclass
from typing import Literal

from skdelta.networks.inputs import Inputs

PretrainedPart = Literal["head", "network"]


@dataclass(frozen=True)
class Pipeline:
    """The recipe by which series are prepared for a network.

    It is saved with the weights, which only make sense on series that are prepared in this way.
    ``features.pipelines`` has the pipelines that a new fit chooses from.
    """

    # The steps, in the order in which they are applied. Each is a file of
    # ``skdelta.preprocessing``.
    steps: tuple[str, ...]
    # Whether the network forecasts the offset from seasonal naive, and blends the baselines.
    seasonal_framing: bool
    # Whether a day earlier means the same local time, across a change to or from daylight saving.
    follows_local_clock: bool
    inputs: Inputs  # The names of the features that the network reads, in order.
    # Which part began from pretrained weights, if any. A whole pretrained network reads one column
    # at a time.
    pretrained_part: PretrainedPart | None = None
    # Whether the network is told of the effects and the leading columns, and learnt to weigh them.
    weighs_effects: bool = False
    # Whether the head's quantiles pass through ``networks.refiner``.
    refines: bool = False

    @property
    def is_pretrained(self) -> bool:
        return self.pretrained_part is not None


@dataclass(frozen=True)
class EffectSettings:
    """The settings with which the effects, the closures and the demand model are fitted."""

    # The holidays' dates, in one of the forms of ``preprocessing.effects.holidays.Holidays``.
    holidays: str | tuple | None = None
    holidays_code: str | None = None  # The code, such as "US-IL", that they were looked up by.
    reads_dates: bool = False  # Whether the dates are searched for effects.
    # The direction in which each covariate may act: 1, -1 or 0 for either.
    signs: tuple[int, ...] = ()
    year: int = 0  # The steps in a year if the time of year may be an effect, and otherwise 0.
