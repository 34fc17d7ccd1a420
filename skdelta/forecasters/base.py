"""Define ``NeuralForecaster``, the base class that gives all five forecasters sktime's interface.

Frames go in and frames come out. Each method checks its input, and passes the work to
``skdelta.forecasting``. This file has the sktime tags and the fitted attributes. The methods are
grouped by their job:

- ``core.py`` holds the fitted state, and sets and clones the parameters.
- ``input_checks.py`` tidies ``y``, ``X`` and ``fh``.
- ``learning.py`` has ``fit``, ``pretrain`` and ``update``.
- ``predicting.py`` has ``predict``, and its variants for means, intervals and paths.
- ``reporting.py`` has the flat tables, the residuals, the components and the plots.
- ``saved_state.py`` pickles and copies.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import pandas as pd

from skdelta.forecasters.learning import LearningMethods
from skdelta.forecasters.reporting import ReportMethods
from skdelta.forecasters.saved_state import SavingMethods
from skdelta.forecasting.reports.effect_table import effect_table
from skdelta.forecasting.reports.repairs import repaired_values
from skdelta.forecasting.settings.family import Family
from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.forecasting.state.model import Model
from skdelta.networks.base import Network

# These are sktime's names for a frame with a plain index, for a panel, and for a hierarchy.
_FRAME_TYPES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]
# With these, a network reads standardised windows and learns from scratch, as in all five papers.
_SHARED_PAPER_PARAMETERS: dict[str, Any] = {
    "seasonal_framing": False,
    "log_scale": False,
    "non_negative": False,
    "weights": None,
}


@dataclass(kw_only=True, eq=False, repr=False)
class NeuralForecaster(LearningMethods, ReportMethods, SavingMethods):
    """The base class of all five forecasters.

    It fits one global network to all the series that it is given, behind sktime's interface.
    """

    # A subclass declares its network here. If it needs more than the default ``Family`` provides,
    # it sets ``_family`` instead.
    _network_type: ClassVar[Callable[..., Network]]
    # A subclass lists here the parameters whose values in its paper differ from the defaults.
    _published: ClassVar[dict[str, Any]] = {}
    _tags: ClassVar = {
        "authors": "skdelta developers",
        "maintainers": "skdelta developers",
        "category": ["deep_learning"],
        "y_inner_mtype": _FRAME_TYPES,
        "X_inner_mtype": _FRAME_TYPES,
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:categorical_in_X": True,
        "capability:missing_values": True,
        "capability:insample": True,
        "capability:pred_int": True,
        "capability:pred_int:insample": True,
        "capability:update": True,
        "capability:pretrain": True,
        "capability:random_state": True,
        "property:randomness": "derandomized",
        "requires-fh-in-fit": False,
        "X-y-must-have-same-index": False,
    }

    def __init_subclass__(cls) -> None:
        """Give a subclass its family, and add the shared parameters to its docstring."""
        super().__init_subclass__()
        if "_network_type" in vars(cls):
            inherited = getattr(cls, "_family", Family(cls._network_type))
            cls._family = replace(inherited, network_type=cls._network_type)
        if cls.__doc__ and SharedParameters.__doc__:  # python -OO removes docstrings.
            cls.__doc__ = cls.__doc__.replace("{shared}", SharedParameters.__doc__.strip())

    @classmethod
    def from_paper(cls, **overrides: Any) -> Self:
        """Make an unfitted forecaster in its published form, where the network does all the work.

        It learns from scratch on standardised windows, with no baselines, effects or log scale, so
        it needs far more data than the defaults do. The window's length and the training budget
        are still chosen from the data, and the network is sized for a CPU.

        Parameters
        ----------
        **overrides
            Values for any of the constructor's parameters, which replace those of the paper.

        Returns
        -------
        forecaster
            A new forecaster of this class.

        Examples
        --------
        >>> DeltaProductForecaster.from_paper(weaving=False).patch_length
        1
        """
        return cls(**(_SHARED_PAPER_PARAMETERS | cls._published | overrides))

    # These attributes say what was chosen and learnt.

    @property
    def context_length_(self) -> int:
        """Return the number of past steps that the network reads."""
        return self._learnt_model.layout.context_length

    @property
    def prediction_length_(self) -> int:
        """Return the number of future steps that the network forecasts in one pass."""
        return self._learnt_model.layout.prediction_length

    @property
    def sp_(self) -> int:
        """Return the main seasonal period in steps, which is 1 if there is none."""
        return self._learnt_model.layout.sp

    @property
    def periods_(self) -> tuple[int, ...]:
        """Return all the seasonal periods in use, with the main one first."""
        model = self._learnt_model
        year = [model.layout.effects.year] if model.has_year and model.layout.effects.year else []
        without_repeats = dict.fromkeys([self.sp_, *model.periods, *year])
        return tuple(without_repeats)

    @property
    def calendar_(self) -> str:
        """Describe in words the time grid that the index was read as."""
        self.check_is_fitted()
        return self._series_state.schema.describe_calendar()

    @property
    def weights_(self) -> str | None:
        """Return the name of the starting weights, or None after a fit from scratch."""
        return self._learnt_model.started_from

    @property
    def network_(self) -> Network:
        """Return the trained torch module."""
        return self._learnt_model.network

    @property
    def history_(self) -> pd.DataFrame:
        """Return the training and validation loss at each evaluation during training."""
        columns = ["step", "training_loss", "validation_loss"]
        return pd.DataFrame(self._learnt_model.history, columns=columns)

    @property
    def effects_(self) -> pd.DataFrame:
        """Return a table of the estimated effects, with their standard errors and units."""
        return effect_table(self._predictor)

    @property
    def outliers_(self) -> pd.DataFrame:
        """Return a row for each repaired value: its keys, time, column, value and replacement."""
        self.check_is_fitted()
        return repaired_values(self._predictor)

    @property
    def _learnt_model(self) -> Model:
        """Return the fitted model, or the pretrained one if ``fit`` has not been called yet."""
        if self.state == "pretrained":
            return self.pretrained_
        self.check_is_fitted()
        return self._model
