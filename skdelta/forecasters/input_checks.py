"""Check and tidy a forecaster's ``y``, ``X`` and ``fh``, where sktime's own checks fall short.

sktime calls ``_check_X_y``, ``_check_fh`` and ``_set_cutoff_from_y`` from its public methods. The
other methods here give the same treatment to the public methods that skdelta adds.
"""

from typing import Any

import numpy as np
import pandas as pd
from sktime.datatypes import convert_to
from sktime.forecasting.base import ForecastingHorizon

from skdelta.forecasters.core import ForecasterCore
from skdelta.forecasters.replays import is_replaying
from skdelta.frames.cleaning import check_unique_columns, is_flat, tidy_targets
from skdelta.frames.exports import TableNote
from skdelta.frames.horizon import as_horizon
from skdelta.frames.spreadsheets import without_blanks
from skdelta.frames.time_index import date_format_of, tidy_index


class InputChecks(ForecasterCore):
    """The conversion of a user's input to tidy frames, and of results back to the user's type."""

    def _check_X_y(self, X: Any = None, y: Any = None, **options: Any) -> tuple:
        """Return ``X`` and ``y`` as tidy frames, and then whatever else sktime's check returns.

        Pandas input is tidied first, because sktime refuses much of it without saying why. Any
        other type is converted by sktime, and tidied afterwards.
        """
        # The notes that split_table left on the frames would not survive the conversions below.
        y_note = TableNote.of(y)
        X_note = TableNote.of(X)

        is_y_flat = is_flat(y)
        if is_y_flat:
            raw_y = y
            y = tidy_targets(raw_y, self._date_format, X)
            if not self.is_fitted:
                self._date_format = date_format_of(without_blanks(raw_y).index)
        is_update = y is not None and self.is_fitted and not options  # pretrain passes options.
        if is_update:
            y = self._match_fitted_layout(y)

        if is_flat(X):
            _, y, *extra_results = super()._check_X_y(X=None, y=y, **options)
        else:
            X, y, *extra_results = super()._check_X_y(X=X, y=y, **options)
        X = self._tidy_covariates(X)
        if y is not None and not is_y_flat:
            y = tidy_targets(y)

        if is_replaying():
            # The rows outside a backtest's window are only hidden, so they must not be read as 0.
            y_note = TableNote("missing")
        y_note.attach(y)
        X_note.attach(X)
        return X, y, *extra_results

    def _tidy_covariates(self, X: Any) -> pd.DataFrame | None:
        """Return ``X`` as a frame with a tidy index, or None if it holds no information."""
        if X is None:
            return None
        X = without_blanks(pd.DataFrame(X))
        # Even with no columns, the index of a panel says which series have future rows.
        has_information = len(X) > 0 and (X.size > 0 or X.index.nlevels > 1)
        if not has_information:
            return None
        X = tidy_index(X, "X", self._date_format)
        check_unique_columns(X, "X")
        return X

    def _match_fitted_layout(self, y: Any) -> Any:
        """Give the new rows of an update the columns and the type of the ``y`` that was fitted."""
        schema = self._series_state.schema
        columns = schema.columns
        if isinstance(y, np.ndarray) and y.ndim < 3 and schema.keys is None:
            # An array has no time index, so it is taken to continue the only series.
            ticks = self._series_state.panel.stops[0] + np.arange(len(y))
            index = schema.index(np.zeros_like(ticks), ticks)
            y = tidy_targets(pd.DataFrame(y.reshape(len(y), -1), index, columns))
        if not is_flat(y):
            return y

        frame = pd.DataFrame(y)
        if len(columns) == 1 and frame.shape[1] == 1:  # A single column may have any name.
            frame = frame.set_axis(columns, axis=1)
        if set(frame.columns) != set(columns):
            raise ValueError(
                f"y has the columns {list(frame.columns)}, but fit saw {list(columns)}. "
                "Pass the same columns, with NaN where one has no new value."
            )
        schema.locate(frame.index[:1], "y")  # This raises a clear error if the index does not fit.
        return self._like_y(frame) if self._was_fitted_on_series else frame[columns]

    def _check_fh(self, fh: Any, pred_int: bool = False) -> ForecastingHorizon | None:
        """Remember ``fh`` if it is given, and return the latest one.

        This replaces sktime's check, which counts steps by pandas periods. Not every time grid has
        those.
        """
        if fh is not None:
            self._fh = as_horizon(fh)
        elif self._fh is None and self.is_fitted:
            raise ValueError("The forecasting horizon `fh` must be passed to `fit` or `predict`.")
        return self._fh

    def _set_cutoff_from_y(self, y: pd.DataFrame) -> None:
        """Rewind the series if one of sktime's backtests is replaying an earlier window.

        sktime calls this before each update, to move the cutoff to the end of ``y``. Here only a
        backtest moves the cutoff back, and it moves forward only once the update has succeeded.
        """
        if self.is_fitted and is_replaying():
            self._series_state = self._series_state.rewound(y.index)

    def _as_update(self, y: Any, X: Any) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """Return further rows of the fitted series as tidy frames, without changing any state.

        sktime's checks record what they see on the forecaster, so they are run on a shallow copy.
        """
        copy = object.__new__(type(self))
        copy.__dict__.update(vars(self), _converter_store_y=dict(self._converter_store_y))
        X, y = copy._check_X_y(X=X, y=y)[:2]
        return y, X

    def _as_request(self, fh: Any, X: Any) -> tuple[ForecastingHorizon, pd.DataFrame | None]:
        """Return the checked horizon and covariates of a call that asks for a forecast."""
        self.check_is_fitted()
        fh = self._check_fh(fh)
        X = self._check_X_y(X=X)[0]
        return fh, X

    def _like_y(self, frame: pd.DataFrame) -> Any:
        """Convert a frame to the type of the fitted ``y``, such as a Series or an array."""
        mtype = self._y_metadata["mtype"]
        return convert_to(frame, mtype, store=self._converter_store_y, store_behaviour="freeze")

    @property
    def _was_fitted_on_series(self) -> bool:
        """Tell whether ``y`` was a pandas Series, and not a frame or an array."""
        return self._y_metadata["mtype"] == "pd.Series"
