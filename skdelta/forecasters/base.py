"""The sktime face of every forecaster: frames in, frames out."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import ForecastingHorizon

from skdelta.engine import fitting
from skdelta.engine.backtest import backtest
from skdelta.engine.building import encoded_as
from skdelta.engine.distribution import QuantileDistribution
from skdelta.engine.family import Family
from skdelta.engine.model import Model
from skdelta.engine.outlook import Outlook
from skdelta.engine.parameters import SharedParameters, check_together
from skdelta.engine.predictor import Forecast, Predictor
from skdelta.forecasters.planning import Planning
from skdelta.frames.horizon import as_horizon
from skdelta.frames.remedies import remedies_for_both
from skdelta.frames.schema import Schema
from skdelta.networks.base import Network
from skdelta.persistence import saving
from skdelta.persistence.pickling import PickledByPublicName
from skdelta.persistence.starting import choose_start
from skdelta.runtime import resolve_device, torch_defaults

FRAMES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]
# Saved under other names, or rebuilt. Any other attribute is the user's or sktime's, and is kept.
_SAVED = "_model", "_context", "pretrained_", "_fh", "_cutoff", "_y_metadata"


@dataclass(kw_only=True, eq=False, repr=False)
class NeuralForecaster(PickledByPublicName, SharedParameters, Planning):
    """The base of all five forecasters: one global network behind sktime's interface."""

    # Its state is a ``Model``, which holds what was learnt, and a ``Context``, which holds the end
    # of each series. Neither changes in place, so a failed call leaves the forecaster as it was.

    _network_type: ClassVar[Callable[..., Network]]  # all that a plain model need declare
    _family: ClassVar[Family]
    _tags: ClassVar = {
        "authors": "skdelta developers",
        "maintainers": "skdelta developers",
        "category": ["deep_learning"],
        "y_inner_mtype": FRAMES,
        "X_inner_mtype": FRAMES,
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
        super().__init_subclass__()
        if "_network_type" in vars(cls):
            inherited = getattr(cls, "_family", Family(cls._network_type))
            cls._family = replace(inherited, network_type=cls._network_type)
        if cls.__doc__ and SharedParameters.__doc__:  # both are gone under python -OO
            cls.__doc__ = cls.__doc__.replace("{shared}", SharedParameters.__doc__.strip())

    def __post_init__(self) -> None:
        # Both the dataclass and BaseForecaster.__init__ call this hook.
        if "_state" not in vars(self):
            Planning.__init__(self)

    # What was chosen and learnt

    @property
    def context_length_(self) -> int:
        return self._learnt.layout.context_length

    @property
    def prediction_length_(self) -> int:
        return self._learnt.layout.prediction_length

    @property
    def sp_(self) -> int:
        return self._learnt.layout.sp

    @property
    def periods_(self) -> tuple[int, ...]:
        model = self._learnt
        year = [model.layout.year] if model.has_year and model.layout.year else []
        return tuple(dict.fromkeys([self.sp_, *model.periods, *year]))

    @property
    def calendar_(self) -> str:
        self.check_is_fitted()
        return self._context.schema.describe_calendar()

    @property
    def weights_(self) -> str | None:
        return self._learnt.started_from

    @property
    def network_(self) -> Network:
        return self._learnt.network

    @property
    def history_(self) -> pd.DataFrame:
        columns = ["step", "training_loss", "validation_loss"]
        return pd.DataFrame(self._learnt.history, columns=columns)

    @property
    def _learnt(self) -> Model:
        if self.state == "pretrained":
            return self.pretrained_
        self.check_is_fitted()
        return self._model

    # Learning

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> Self:
        self._keep(self._fitted(y, X, fh).trimmed())
        return self

    def _pretrain(self, y: pd.DataFrame, X: pd.DataFrame | None = None, fh: Any = None) -> Self:
        self.pretrained_: Model = self._fitted(y, X, None if fh is None else as_horizon(fh)).model
        return self

    @torch_defaults()
    def _fitted(
        self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None
    ) -> Predictor:
        self._check_parameters()
        past, pretrained = self.past_covariates or [], getattr(self, "pretrained_", None)
        with remedies_for_both(y, X):
            past = [past] if isinstance(past, str) else past
            schema = Schema.describe(y, X, past, self._date_format)
        schema = encoded_as(pretrained, schema) if pretrained else schema
        start = None if pretrained else choose_start(self, self._family, schema)
        return fitting.fit(self, self._family, schema, schema.read(y, X), fh, pretrained, start)

    def _check_parameters(self) -> None:
        check_together(self)
        resolve_device(self.device)

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        self._keep(self._updated(self._predictor, y, X, update_params))
        return self

    @torch_defaults()
    def _updated(
        self, predictor: Predictor, y: pd.DataFrame, X: pd.DataFrame | None, trains: bool
    ) -> Predictor:
        find_start = partial(choose_start, self, self._family)
        return fitting.update(self._family, find_start, predictor, y, X, trains)

    def _keep(self, predictor: Predictor) -> None:
        self._model, self._context = predictor.model, predictor.context
        self._cutoff = predictor.context.cutoff

    # Forecasting

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        forecast, index = self._forecast(fh, X)
        return pd.DataFrame(forecast.quantile(0.5), index, self._context.schema.columns)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        forecast, index = self._forecast(fh, X)
        values = np.stack([forecast.quantile(level) for level in alpha], axis=-1)
        columns = self._get_columns(method="predict_quantiles", alpha=alpha)
        return pd.DataFrame(values.reshape(len(index), -1), index, columns)

    def _predict_proba(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, marginal: bool = True
    ) -> QuantileDistribution:
        (knots, floor, ceiling, _), index = self._forecast(fh, X)
        return QuantileDistribution(knots, floor, index, pd.Index(self._get_varnames()), ceiling)

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        return self._predict_proba(fh, X).var()

    def _predict_moving_cutoff(
        self,
        y: pd.DataFrame,
        cv: Any,
        X: pd.DataFrame | None = None,
        update_params: bool = True,
        reset_forecaster: bool = True,
    ) -> pd.Series | pd.DataFrame:
        forecaster = self
        if reset_forecaster:
            forecaster = deepcopy(self)
            forecaster.calibrate = False  # only its medians are read
        fh = forecaster._check_fh(cv.get_fh())
        update = partial(forecaster._updated, X=X, trains=update_params)
        result = backtest(forecaster._predictor, y, X, cv, fh, update, not update_params)
        if result is None:
            return pd.DataFrame()
        forecaster._keep(result.predictor)
        is_series = self._y_metadata["mtype"] == "pd.Series"
        if len(result.values) > len(result.cutoffs):
            return result.table(names_columns=not is_series)
        return self._like_y(result.column()) if is_series else result.column()

    def _forecast(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None
    ) -> tuple[Forecast, pd.Index]:
        outlook = Outlook(self._predictor, fh, X)
        return outlook.forecast, outlook.index

    # Saving

    def __getstate__(self) -> dict[str, Any]:
        state, parameters = vars(self), self.get_params(deep=False)
        fh, metadata = self._fh, state.get("_y_metadata")
        horizon = None if fh is None else {"values": fh.to_pandas(), "is_relative": fh.is_relative}
        if metadata is not None:
            metadata = metadata | {"feature_kind": list(map(int, metadata["feature_kind"]))}
        return saving.pack(
            {
                "parameters": parameters,
                "model": state.get("_model"),
                "pretrained": state.get("pretrained_"),
                "context": self._context.bounded(self._model.layout)
                if "_context" in state
                else None,
                "fh": horizon,
                "y_metadata": metadata,
                "attributes": {k: x for k, x in state.items() if k not in {*_SAVED, *parameters}},
            }
        )

    @torch_defaults()
    def __setstate__(self, saved: dict[str, Any]) -> None:
        state = saving.unpack(saved, self._family.build)
        type(self).__init__(self, **state["parameters"])
        self.__dict__.update(state["attributes"])
        for model in filter(None, (state["model"], state["pretrained"])):
            with suppress(ValueError):  # the device is gone, so the CPU serves
                model.network.to(resolve_device(self.device))
        if state["y_metadata"] is not None:
            self._y_metadata = state["y_metadata"]
        if state["fh"] is not None:
            self._fh = ForecastingHorizon(**state["fh"])
        if state["pretrained"] is not None:
            self.pretrained_ = state["pretrained"]
        if state["model"] is not None:
            self._keep(Predictor(state["model"], state["context"], self).trimmed())

    @torch_defaults()
    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(deepcopy(vars(self), memo))
        return twin
