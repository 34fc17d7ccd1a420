"""Give the forecasters the methods that learn from data: ``fit``, ``pretrain`` and ``update``.

The work is done in ``forecasting/fitting/fit_and_update.py``. sktime's public methods check the
input and then call the private ones of the same name. A public method that only calls sktime's is
here for its docstring.
"""

from copy import deepcopy
from functools import partial
from typing import Any, Self

import pandas as pd
from sktime.forecasting.base import ForecastingHorizon

from skdelta.forecasters.input_checks import InputChecks
from skdelta.forecasting.fitting import fit_and_update as fitting
from skdelta.forecasting.fitting.building import encoded_as
from skdelta.forecasting.prediction.moving_cutoff import moving_forecasts
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.forecasting.settings.parameters import check_together
from skdelta.frames.exports import TableNote
from skdelta.frames.horizon import as_horizon, check_request_size
from skdelta.frames.schema import Schema
from skdelta.persistence.starting import choose_start
from skdelta.runtime import resolve_device, torch_defaults


class LearningMethods(InputChecks):
    """The methods that create or change a forecaster's fitted state."""

    def fit(self, y: Any, X: Any = None, fh: Any = None) -> Self:
        """Fit one model to all the series.

        This finds the seasonal periods, estimates the effects of the calendar and the covariates,
        fine-tunes the network if that helps, and calibrates the prediction intervals.

        Parameters
        ----------
        y : Series, DataFrame or array
            The values to forecast, with a row for each time. For many series, use a MultiIndex
            whose last level is the time. NaN marks a missing value.
        X : DataFrame, optional
            The covariates, indexed as ``y`` is. It may hold future rows too.
        fh : int, list of int or ForecastingHorizon, optional
            The steps to forecast; ``12`` means 1 to 12. It is the default for later calls.

        Returns
        -------
        self

        Examples
        --------
        >>> DeltaProductForecaster().fit(y, fh=12).sp_
        12
        """
        return super().fit(y, X, fh)

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> Self:
        self._store_fitted_state(self._fitted(y, X, fh).trimmed())
        return self

    def fit_predict(self, y: Any, X: Any = None, fh: Any = None, X_pred: Any = None) -> Any:
        """Call ``fit`` and then ``predict``, and return the forecast.

        Parameters
        ----------
        y, X, fh
            These are as in ``fit``.
        X_pred : DataFrame, optional
            The future rows of the covariates, if ``X`` does not hold them.

        Returns
        -------
        Series, DataFrame or array
            The median forecasts, as ``predict`` returns them.

        Examples
        --------
        >>> len(DeltaProductForecaster().fit_predict(y, fh=6))
        6
        """
        return self.fit(y, X, fh).predict(X=X if X_pred is None else X_pred)

    def pretrain(self, y: Any, X: Any = None, fh: Any = None) -> Self:
        """Train on a panel of series, so that each later ``fit`` starts from these weights.

        ``fit`` works on a copy of the weights. They are kept through ``set_params``, ``clone`` and
        grid search, and only ``reset`` discards them.

        Parameters
        ----------
        y, X, fh
            These are as in ``fit``, but ``y`` must be a panel.

        Returns
        -------
        self

        Examples
        --------
        >>> panel = pd.concat({"a": y, "b": 2 * y}).to_frame()
        >>> DeltaProductForecaster().pretrain(panel, fh=3).fit(y).weights_
        'pretrain'
        """
        return super().pretrain(y, X, fh)

    def _pretrain(self, y: pd.DataFrame, X: pd.DataFrame | None = None, fh: Any = None) -> Self:
        horizon = None if fh is None else as_horizon(fh)
        self.pretrained_ = self._fitted(y, X, horizon).model
        return self

    @torch_defaults()
    def _fitted(
        self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None
    ) -> Predictor:
        """Return a predictor that is fitted to the data. This forecaster is left as it is."""
        self._check_parameters()
        past_covariates = self.past_covariates or []
        if isinstance(past_covariates, str):
            past_covariates = [past_covariates]
        schema = Schema.describe(y, X, past_covariates, self._date_format)
        if fh is not None:
            check_request_size(len(fh) * schema.n_series * len(schema.columns))

        # The user's own pretrained model takes the place of the shipped weights or a weights file.
        pretrained = getattr(self, "pretrained_", None)
        if pretrained is None:
            starting_weights = choose_start(self, self._family, schema)
        else:
            starting_weights = None
            schema = encoded_as(pretrained, schema)
        return fitting.fit(
            self, self._family, schema, schema.read(y, X), fh, pretrained, starting_weights
        )

    def _check_parameters(self) -> None:
        """Raise an error if the parameters are invalid. A subclass may add checks."""
        check_together(self)
        resolve_device(self.device)

    def update(self, y: Any, X: Any = None, update_params: bool = True) -> Self:
        """Add new rows, corrected rows or new series. Later forecasts start from the new end.

        Parameters
        ----------
        y, X
            The new rows, laid out as in ``fit``. A row that is already known is replaced, and the
            rows after it stay. NaN leaves a known value as it is. If the rows come from
            ``split_table(absent="zero")``, a series with no row is set to 0 up to the latest time.
        update_params : bool, default=True
            Whether to fine-tune the network briefly on the new rows. The seasonal periods, the
            effects and the intervals are refreshed either way.

        Returns
        -------
        self

        Examples
        --------
        >>> model = DeltaProductForecaster().fit(y[:-3], fh=3)
        >>> str(model.update(y[-3:], update_params=False).cutoff[0])
        '1960-12'
        """
        # An export of sales is empty if nothing sold, and sktime would refuse an empty y.
        if TableNote.of(y).absent == "zero" and not len(y):
            self.check_is_fitted()
            return self
        return super().update(y, X, update_params)

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        self._store_fitted_state(self._updated(self._predictor, y, X, update_params))
        return self

    @torch_defaults()
    def _updated(
        self, predictor: Predictor, y: pd.DataFrame, X: pd.DataFrame | None, update_params: bool
    ) -> Predictor:
        """Return a new predictor that includes these rows."""
        find_start = partial(choose_start, self, self._family)
        return fitting.update(self._family, find_start, predictor, y, X, update_params)

    def update_predict(
        self,
        y: Any,
        cv: Any = None,
        X: Any = None,
        update_params: bool = True,
        reset_forecaster: bool = True,
    ) -> Any:
        """Move a cutoff through new rows, and return the median forecast from each cutoff.

        Parameters
        ----------
        y, X
            The new rows, laid out as in ``fit``.
        cv : sktime splitter, optional
            It sets the cutoffs and the horizon. By default each row is a cutoff, and the horizon
            is one step.
        update_params : bool, default=True
            Whether to fine-tune at each cutoff. If False, all cutoffs are forecast in one batch.
        reset_forecaster : bool, default=True
            If True, this forecaster is left as it was. If False, it keeps the new rows.

        Returns
        -------
        Series or DataFrame
            The medians. If the horizon has several steps, there is a column for each cutoff. That
            table grows with the square of the number of cutoffs, so split many thousands of them
            into several calls.

        Examples
        --------
        >>> model = DeltaProductForecaster().fit(y[:-6], fh=1)
        >>> len(model.update_predict(y[-6:], update_params=False))
        5
        """
        return super().update_predict(y, cv, X, update_params, reset_forecaster)

    def _predict_moving_cutoff(
        self,
        y: pd.DataFrame,
        cv: Any,
        X: pd.DataFrame | None = None,
        update_params: bool = True,
        reset_forecaster: bool = True,
    ) -> pd.Series | pd.DataFrame:
        """Run the rolling-origin forecasts of ``update_predict``, in place of sktime's loop."""
        forecaster = self
        if reset_forecaster:
            forecaster = deepcopy(self)
            forecaster.calibrate = False  # Only the medians are used, so this would be wasted.
        fh = forecaster._check_fh(cv.get_fh())
        update = partial(forecaster._updated, X=X, update_params=update_params)
        result = moving_forecasts(forecaster._predictor, y, X, cv, fh, update, not update_params)
        if result is None:
            return pd.DataFrame()
        forecaster._store_fitted_state(result.predictor)
        has_several_steps = len(result.values) > len(result.cutoffs)
        if has_several_steps:
            return result.table(names_columns=not self._was_fitted_on_series)
        return self._like_y(result.column()) if self._was_fitted_on_series else result.column()
