"""Hold the state and the parameters that all of a forecaster's methods share.

``base.NeuralForecaster`` is put together from several groups of methods, each of which extends the
class here.
"""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.forecasting.settings.family import Family
from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.preprocessing.effects.holidays import is_calendar


@dataclass(kw_only=True, eq=False, repr=False)
class ForecasterCore(SharedParameters, BaseForecaster):
    """An sktime forecaster whose parameters are dataclass fields.

    Its fitted state is a ``Model``, which holds what was learnt, and a ``SeriesState``, which holds
    the latest rows of each series. Neither is ever changed in place. A method builds new ones and
    stores them last, so a call that fails leaves the forecaster as it was.
    """

    # These are hidden at run time, when the dataclass would take them for parameters.
    if TYPE_CHECKING:
        _model: Model = field(init=False)
        _series_state: SeriesState = field(init=False)
        _fh: ForecastingHorizon | None = field(init=False)
        pretrained_: Model = field(init=False)

    # If the fitted index was text, this is its date format. It is remembered because the few rows
    # of an update may not show whether the day or the month comes first.
    _date_format = cast("str | None", None)
    # The family says how this kind of forecaster builds and trains its network.
    _family: ClassVar[Family]

    def __post_init__(self) -> None:
        # The dataclass's __init__ calls this hook, and so does BaseForecaster.__init__, which has
        # set _state by then. The test stops the two from calling each other for ever.
        if "_state" not in vars(self):
            BaseForecaster.__init__(self)

    @property
    def _predictor(self) -> Predictor:
        """Bundle the fitted state with the parameters, as ``skdelta.forecasting`` takes them."""
        return Predictor(self._model, self._series_state, self)

    def _store_fitted_state(self, predictor: Predictor) -> None:
        """Store the predictor's model and series state as this forecaster's fitted state."""
        self._model = predictor.model
        self._series_state = predictor.series_state
        self._cutoff = predictor.series_state.cutoff

    def set_params(self, **params: Any) -> Self:
        """Set parameters. This discards any fit, but keeps the weights from ``pretrain``.

        Parameters
        ----------
        **params
            New values for any of the constructor's parameters.

        Returns
        -------
        self

        Examples
        --------
        >>> model.set_params(max_steps=0).is_fitted
        False
        """
        return self._set_params_at("pretrained", params)

    def __sklearn_clone__(self) -> Self:
        """Make scikit-learn clone as sktime does, which keeps any pretrained weights."""
        return self.clone()

    # sktime clones any dict as a plain dict, so a calendar from the holidays package would lose its
    # rules. Only the config reaches a clone unchanged, even from within a pipeline. The next two
    # methods therefore pass the calendar through the config.

    def get_config(self) -> dict[str, Any]:
        """Return sktime's config flags, and ``holidays`` if that is a calendar object.

        Returns
        -------
        dict
            The value of each flag, by its name.

        Examples
        --------
        >>> model.get_config()["clone_config"]
        True
        """
        calendar = {"holidays": self.holidays} if is_calendar(self.holidays) else {}
        return super().get_config() | calendar

    def set_config(self, **config: Any) -> Self:
        """Set sktime's config flags, and restore a calendar that cloning has made a plain dict.

        Parameters
        ----------
        **config
            The flags to set, under the names that ``get_config`` returns.

        Returns
        -------
        self

        Examples
        --------
        >>> model.set_config(warnings="off").get_config()["warnings"]
        'off'
        """
        calendar = config.pop("holidays", None)
        may_be_flattened = type(self.holidays) is dict and is_calendar(calendar)
        if may_be_flattened and self.holidays == {**calendar}:
            self.holidays = deepcopy(calendar)
        return super().set_config(**config)
