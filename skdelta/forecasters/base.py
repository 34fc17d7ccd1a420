"""The sktime face of every forecaster: frames in, frames out."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy import ndarray
from sktime.datatypes import convert_to
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from skdelta.data.cleaning import check_unique_columns, is_flat, tidy_index, tidy_targets
from skdelta.data.context import Context
from skdelta.data.schema import Rows
from skdelta.forecasters import backtest, saving
from skdelta.forecasters.distribution import QuantileDistribution, quantile
from skdelta.forecasters.horizon import as_horizon, steps_ahead
from skdelta.forecasters.learner import Learner
from skdelta.forecasters.model import Model
from skdelta.forecasters.parameters import SharedParameters
from skdelta.forecasters.recalibration import recalibrate
from skdelta.networks.base import Network

FRAMES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]


@dataclass(kw_only=True, eq=False, repr=False)
class NeuralForecaster(Learner, BaseForecaster):
    """One global network behind sktime's interface.

    Its state is a ``Model``, which holds what was learnt, and a ``Context``, which holds the end
    of each series. Neither changes in place, so a failed call leaves the forecaster as it was.
    """

    _tags: ClassVar = {
        "authors": "skdelta developers",
        "maintainers": "skdelta developers",
        "y_inner_mtype": FRAMES,
        "X_inner_mtype": FRAMES,
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:categorical_in_X": True,
        "capability:missing_values": True,
        "capability:insample": False,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
        "capability:update": True,
        "capability:pretrain": True,
        "capability:random_state": True,
        "property:randomness": "derandomized",
        "requires-fh-in-fit": False,
        "X-y-must-have-same-index": False,
    }

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__doc__ and SharedParameters.__doc__:  # both are gone under python -OO
            cls.__doc__ = cls.__doc__.replace("{shared}", SharedParameters.__doc__.strip())

    def __post_init__(self) -> None:
        # Both the dataclass and BaseForecaster.__init__ call this hook.
        if "_state" not in vars(self):
            BaseForecaster.__init__(self)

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
        self._keep(*self._learn(y, X, fh, getattr(self, "pretrained_", None)))
        return self

    def _pretrain(self, y: pd.DataFrame, X: pd.DataFrame | None = None, fh: Any = None) -> Self:
        fh = None if fh is None else as_horizon(fh)
        self.pretrained_: Model = self._learn(y, X, fh, getattr(self, "pretrained_", None))[0]
        return self

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        model, before = self._model, self._context.panel
        context = self._recalibrated(self._context.updated(y, X, model.layout, self.log_scale))
        if update_params:
            new_from = context.panel.stops.copy()
            rows = context.schema.locate(y.index, "y")
            np.minimum.at(new_from, rows.series, rows.ticks)
            # Backtests pass old rows again. Only if nothing is new do those count as news.
            unseen = new_from.copy()
            unseen[: before.n_series] = np.maximum(new_from[: before.n_series], before.stops)
            has_news = (unseen < context.panel.stops).any()
            model = self._fine_tune(model, context, unseen if has_news else new_from)
            # Rows that the weights have learnt would make the intervals look too wide.
            learnt_until = np.maximum(context.unscored_from, context.panel.stops)
            context = replace(context, unscored_from=learnt_until)
        self._keep(model, context)
        return self

    def _recalibrated(self, context: Context) -> Context:
        return recalibrate(self._model, context) if self.calibrate else context

    def _keep(self, model: Model, context: Context) -> None:
        self._model, self._context = model, context.trimmed(model.layout)
        self._cutoff = context.cutoff

    # Forecasting

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        knots, floor, index = self._forecast(fh, X)
        return pd.DataFrame(quantile(knots, floor, 0.5), index, self._context.schema.columns)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        knots, floor, index = self._forecast(fh, X)
        values = np.stack([quantile(knots, floor, level) for level in alpha], axis=-1)
        columns = self._get_columns(method="predict_quantiles", alpha=alpha)
        return pd.DataFrame(values.reshape(len(index), -1), index, columns)

    def _predict_proba(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, marginal: bool = True
    ) -> QuantileDistribution:
        return QuantileDistribution(*self._forecast(fh, X), pd.Index(self._get_varnames()))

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
        return backtest.update_predict(forecaster, y, X, cv, update_params)

    def _forecast(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None
    ) -> tuple[ndarray, ndarray, pd.Index]:
        """Knots (rows, D, Q), floor (rows, D) and index, from the end of each series."""
        stops = self._context.panel.stops
        knots, floor, rows = self._forecast_from(self._context, np.arange(len(stops)), stops, fh, X)
        return knots, floor, self._context.schema.index(*rows)

    def _forecast_from(
        self,
        context: Context,
        series: ndarray,
        ticks: ndarray,
        fh: ForecastingHorizon,
        X: pd.DataFrame | None,
    ) -> tuple[ndarray, ndarray, Rows]:
        context, steps, rows = self._look_ahead(context, series, ticks, fh, X)
        knots = self._model.forecast(context, series, ticks, int(steps.max()))
        knots = knots[np.arange(len(series))[:, None], steps - 1].reshape(-1, *knots.shape[2:])
        return knots, self._floor(context, series, ticks).repeat(len(fh), axis=0), rows

    def _look_ahead(
        self,
        context: Context,
        series: ndarray,
        ticks: ndarray,
        fh: ForecastingHorizon,
        X: pd.DataFrame | None,
    ) -> tuple[Context, ndarray, Rows]:
        """The context with the future's covariates, the steps (B, len(fh)) and their rows."""
        steps = steps_ahead(fh, context.schema.grid, ticks)
        rows = Rows(series.repeat(len(fh)), (ticks[:, None] + steps - 1).ravel())
        panel = context.schema.extend(context.panel, X, rows, self.prediction_length_)
        return replace(context, panel=panel), steps, rows

    def _floor(self, context: Context, series: ndarray, ticks: ndarray) -> ndarray:
        bounded = context.stays_non_negative(series, ticks) & bool(self.non_negative)
        return np.where(bounded, 0.0, -np.inf)

    def _current_batches(self) -> Iterator[Any]:
        """Each series' last window, for looking inside the network."""
        source, stops = self._context.source(self._model.layout), self._context.panel.stops
        for _, windows in source.ahead(np.arange(len(stops)), stops, self.prediction_length_):
            yield self._model.framing.batch(windows).to(self.network_.device)

    def _as_update(self, y: Any, X: Any) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """More of the fitted data as tidy frames. sktime's checks take notes, so on a copy."""
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self), _converter_store_y=dict(self._converter_store_y))
        X, y = twin._check_X_y(X=X, y=y)[:2]
        return y, X

    def _like_y(self, frame: pd.DataFrame) -> Any:
        store, mtype = self._converter_store_y, self._y_metadata["mtype"]
        return convert_to(frame, mtype, store=store, store_behaviour="freeze")

    # Where sktime's own handling falls short

    def _check_X_y(self, X: Any = None, y: Any = None, **options: Any) -> tuple:
        """Tidy pandas input first: sktime's checks refuse much of it without saying why."""
        is_tidy = is_flat(y)
        y = tidy_targets(y) if is_tidy else y
        if y is not None and self.is_fitted and not options:  # an update, not a pretrain
            y = self._match_fitted(y)
        converted, y, *rest = super()._check_X_y(X=None if is_flat(X) else X, y=y, **options)
        X = X if is_flat(X) else converted
        X = tidy_index(pd.DataFrame(X), "X") if X is not None and X.size else None
        if X is not None:
            check_unique_columns(X, "X")
        return X, y if is_tidy or y is None else tidy_targets(y), *rest

    def _match_fitted(self, y: Any) -> Any:
        columns, schema = self._context.schema.columns, self._context.schema
        if isinstance(y, np.ndarray) and y.ndim < 3 and schema.keys is None:
            # An array has no time index: it continues the series.
            ticks = self._context.panel.stops[0] + np.arange(len(y))
            values = y.reshape(len(y), -1)
            y = tidy_targets(pd.DataFrame(values, schema.index(0 * ticks, ticks), columns))
        if not is_flat(y):
            return y
        frame = pd.DataFrame(y)
        if len(columns) == 1 == frame.shape[1]:
            frame = frame.set_axis(columns, axis=1)
        if set(frame.columns) != set(columns):
            raise ValueError(
                f"y has the columns {list(frame.columns)}, but fit saw {list(columns)}. "
                "Pass the same columns, with NaN where one has no new value."
            )
        schema.locate(frame.index[:1], "y")
        is_series = self._y_metadata["mtype"] == "pd.Series"
        return self._like_y(frame) if is_series else frame[columns]

    def _check_fh(self, fh: Any, pred_int: bool = False) -> ForecastingHorizon | None:
        """sktime counts steps through periods, which not every grid has."""
        if fh is not None:
            self._fh = as_horizon(fh)
        elif self._fh is None and self.is_fitted:
            raise ValueError("The forecasting horizon `fh` must be passed to `fit` or `predict`.")
        return self._fh

    def _set_cutoff_from_y(self, y: pd.DataFrame) -> None:
        """The cutoff moves with the context, once an update has succeeded."""

    def fit_predict(self, y: Any, X: Any = None, fh: Any = None, X_pred: Any = None) -> Any:
        """Fit, then forecast with ``X_pred`` or else with the future rows of ``X``."""
        return self.fit(y, X, fh).predict(X=X if X_pred is None else X_pred)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. This forgets a fit, but keeps pretrained weights."""
        return self._set_params_at("pretrained", params)

    def __sklearn_clone__(self) -> Self:
        return self.clone()

    # Saving

    def __getstate__(self) -> dict[str, Any]:
        return saving.pack(self)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        saving.unpack(self, saved)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(deepcopy(vars(self), memo))
        return twin
