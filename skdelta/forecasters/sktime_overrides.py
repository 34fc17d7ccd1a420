"""Where sktime's own handling falls short. All that leans on its private methods is here."""

import inspect
from typing import Any, Self

import numpy as np
import pandas as pd
from sktime.datatypes import convert_to
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from skdelta.engine.context import Context
from skdelta.frames.cleaning import check_unique_columns, is_flat, tidy_targets
from skdelta.frames.exports import TableNote
from skdelta.frames.horizon import as_horizon
from skdelta.frames.remedies import remedies_for_both
from skdelta.frames.tables import without_blanks
from skdelta.frames.time_index import date_format_of, tidy_index

_REPLAYING_FUNCTIONS = "update_predict", "_evaluate_window"


def _is_replaying() -> bool:
    """Whether the call comes from one of sktime's backtests, which may go back to old windows.

    Through a pipeline or a tuner they reach a forecaster as a plain ``update``. A window then looks
    just like rows that are sent a second time, and only the callers tell the two apart.
    """
    frame = inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if frame.f_code.co_name in _REPLAYING_FUNCTIONS and module.startswith("sktime."):
            return True
        frame = frame.f_back
    return False


class SktimeOverrides(BaseForecaster):
    _context: Context
    _fh: ForecastingHorizon | None
    _date_format: str | None = None  # of the text in the fitted index, which a few rows cannot show

    def _check_X_y(self, X: Any = None, y: Any = None, **options: Any) -> tuple:
        """Tidy pandas input first: sktime's checks refuse much of it without saying why."""
        is_tidy, y_note, X_note = is_flat(y), TableNote.of(y), TableNote.of(X)
        if is_tidy:
            with remedies_for_both(y, X):
                given, y = y, tidy_targets(y, self._date_format)
            if not self.is_fitted:
                self._date_format = date_format_of(without_blanks(given).index)
        if y is not None and self.is_fitted and not options:  # an update, not a pretrain
            y = self._match_fitted(y)
        converted, y, *rest = super()._check_X_y(X=None if is_flat(X) else X, y=y, **options)
        X = X if is_flat(X) else converted
        X = None if X is None else without_blanks(pd.DataFrame(X))
        X = (
            tidy_index(X, "X", self._date_format)
            if X is not None and len(X) and (X.size or X.index.nlevels > 1)
            else None
        )
        if X is not None:
            check_unique_columns(X, "X")
        y = y if is_tidy or y is None else tidy_targets(y)
        # The rows outside a backtest's window are hidden, not absent.
        (TableNote("missing") if _is_replaying() else y_note).attach(y)
        X_note.attach(X)
        return X, y, *rest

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
        """Only a backtest moves the cutoff back. It moves on once an update has succeeded."""
        if self.is_fitted and _is_replaying():
            self._context = self._context.rewound(y.index)

    def fit_predict(self, y: Any, X: Any = None, fh: Any = None, X_pred: Any = None) -> Any:
        """``fit`` and then ``predict``.

        Parameters
        ----------
        y, X, fh
            As for ``fit``.
        X_pred : DataFrame, optional
            The future of the covariates, if ``X`` does not hold it.

        Returns
        -------
        Series, DataFrame or array
            As ``predict`` gives.

        Examples
        --------
        >>> len(DeltaProductForecaster().fit_predict(y, fh=6))
        6
        """
        return self.fit(y, X, fh).predict(X=X if X_pred is None else X_pred)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. This forgets a fit, but keeps pretrained weights.

        Parameters
        ----------
        **params
            Any of the constructor's.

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
        return self.clone()

    def _as_update(self, y: Any, X: Any) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """More of the fitted data as tidy frames. sktime's checks take notes, so on a copy."""
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self), _converter_store_y=dict(self._converter_store_y))
        X, y = twin._check_X_y(X=X, y=y)[:2]
        return y, X

    def _as_request(self, fh: Any, X: Any) -> tuple[ForecastingHorizon, pd.DataFrame | None]:
        self.check_is_fitted()
        return self._check_fh(fh), self._check_X_y(X=X)[0]

    def _like_y(self, frame: pd.DataFrame) -> Any:
        store, mtype = self._converter_store_y, self._y_metadata["mtype"]
        return convert_to(frame, mtype, store=store, store_behaviour="freeze")
