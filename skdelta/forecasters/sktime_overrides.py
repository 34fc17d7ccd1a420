"""Where sktime's own handling falls short. All that leans on its private methods is here."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sktime.datatypes import convert_to
from sktime.detection.base import BaseDetector
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from skdelta.engine.context import Context
from skdelta.frames.cleaning import check_unique_columns, is_flat, tidy_targets
from skdelta.frames.horizon import as_horizon
from skdelta.frames.remedies import remedies_for_both
from skdelta.frames.tables import is_blank, without_blanks
from skdelta.frames.time_index import date_format_of, tidy_index


class SktimeOverrides(BaseForecaster):
    _context: Context
    _fh: ForecastingHorizon | None
    _date_format: str | None = None  # of the text in the fitted index, which a few rows cannot show

    def _check_X_y(self, X: Any = None, y: Any = None, **options: Any) -> tuple:
        """Tidy pandas input first: sktime's checks refuse much of it without saying why."""
        is_tidy = is_flat(y)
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


class DetectorOverrides(BaseDetector):
    def _check_X(self, X: Any) -> pd.DataFrame | np.ndarray:
        """sktime refuses stamps that are out of order, and would number an array from 0."""
        if isinstance(X, np.ndarray) and X.ndim in (1, 2) and X.size:
            return X.reshape(len(X), -1)
        return without_blanks(pd.DataFrame(X)) if is_flat(X) else super()._check_X(X)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train on ``X``, which should be mostly normal."""
        super().fit(X, y)
        del self._X, self._y  # sktime keeps all the data
        return self

    def update(self, X: Any, y: Any = None) -> Self:
        """Move the context on to the end of ``X``. The weights and the threshold stay."""
        self.check_is_fitted()
        return self._update(self._check_X(X))

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """``labels`` of 1 for the flagged rows of the fitted data, on its index."""
        labels = self.fit(X, y).transform(X)
        return labels.set_axis(X.index) if is_flat(X) else labels

    def transform(self, X: Any) -> pd.DataFrame:
        """``labels`` of 1 for the flagged rows and 0 for the others, by position."""
        self.check_is_fitted()
        labels = np.zeros(len(X if is_flat(X) else self._check_X(X)), np.int64)
        labels[self.predict(X)["ilocs"]] = 1
        return pd.DataFrame({"labels": labels})

    def predict(self, X: Any) -> pd.DataFrame:
        """``ilocs``: the positions in ``X`` of the flagged rows, with its empty rows counted."""
        found = super().predict(X)
        if is_flat(X) and len(kept := np.flatnonzero(~is_blank(pd.DataFrame(X)))) < len(X):
            found["ilocs"] = kept[found["ilocs"]]
        return found

    def predict_points(self, X: Any) -> pd.DataFrame:
        """The same as ``predict``."""
        return self.predict(X)

    def predict_segments(self, X: Any) -> pd.DataFrame:
        """``ilocs``: each run of flagged rows as an interval of positions, with ``labels`` of 1."""
        edges = np.flatnonzero(np.diff(self.transform(X)["labels"], prepend=0, append=0))
        runs = pd.IntervalIndex.from_arrays(edges[::2], edges[1::2], closed="left")
        return pd.DataFrame({"ilocs": runs, "labels": np.ones(len(runs), np.int64)})

    def update_predict(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Flag the rows of ``X``, and move on to its end."""
        flagged = self.predict(X)
        self.update(X)
        return flagged
