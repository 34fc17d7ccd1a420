"""Give the forecasters their methods for planning and diagnosis: tables, residuals and plots.

Each method checks its input, and passes the work to a module in ``forecasting/reports/``.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skdelta.forecasters.predicting import PredictionMethods
from skdelta.forecasting.reports import pictures
from skdelta.forecasting.reports.components import components
from skdelta.forecasting.reports.plan import ended_series, plan_table
from skdelta.forecasting.reports.residuals import known_rows, residuals
from skdelta.frames.result_tables import flat_keys, read_coverages
from skdelta.rules import Length, check


class ReportMethods(PredictionMethods):
    """The methods that present a forecast as a flat table or a picture, or that explain it."""

    def predict_table(
        self,
        fh: Any = None,
        X: Any = None,
        coverage: float | Sequence[float] = 0.8,
        by: Hashable | Sequence[Hashable] | None = None,
        freq: str | None = None,
    ) -> pd.DataFrame:
        """Return the forecast as one flat table, for each series and step or for their totals.

        If most series end at the same time, ``fh`` counts from that time for all of them. A series
        whose latest rows have not arrived is forecast across the gap. A series that has ended is
        left out; see ``ended_series``.

        Parameters
        ----------
        fh, X : optional
            These are as in ``predict``.
        coverage : float or list of float, default=0.8
            The probability that an interval holds the actual value.
        by : list of names, optional
            Add up the series that share these keys, or these columns of ``X`` that are fixed for
            each series. ``[]`` gives the grand total.
        freq : str, optional
            Add up over time: a pandas period such as "W", "M", "Q" or "Y", or "horizon" for all of
            ``fh``. A period that has begun includes its actual values so far, and one that ``fh``
            does not finish is left out.

        Returns
        -------
        pandas.DataFrame
            A table with the keys, the time or period, ``median``, ``mean``, and for each coverage
            a pair such as ``lower_80`` and ``upper_80``. If ``y`` has several columns, ``column``
            names the one that each row forecasts.

        Examples
        --------
        >>> list(model.predict_table())
        ['Period', 'median', 'mean', 'lower_80', 'upper_80']
        """
        fh, X = self._as_request(fh, X)
        return plan_table(self._predictor, fh, X, read_coverages(coverage), by, freq)

    def ended_series(self, X: Any = None) -> pd.DataFrame:
        """List the series that have ended, and that ``predict_table`` therefore leaves out.

        If some covariates are known in advance, a series has ended if ``X`` has no future row for
        it and it sold nothing on the last date. Otherwise it has ended if its rows stop at least
        three weeks and six steps before those of most other series, or if they have been blank for
        at least 90 days and 23 steps.

        Parameters
        ----------
        X : DataFrame, optional
            The covariates, as in ``predict_table``.

        Returns
        -------
        pandas.DataFrame
            The keys of each such series, and the time of its last row.

        Examples
        --------
        >>> len(model.ended_series())
        0
        """
        self.check_is_fitted()
        X = self._check_X_y(X=X)[0]
        has_ended = ended_series(self._predictor, X)
        last_ticks = self._series_state.panel.stops - 1
        last_rows = flat_keys(
            self._series_state.schema.index(np.arange(len(last_ticks)), last_ticks)
        )
        return last_rows[has_ended].reset_index(drop=True)

    def predict_residuals(self, y: Any = None, X: Any = None) -> Any:
        """Return the residuals: the actual values minus their forecasts.

        A row that the forecaster has seen is forecast one step ahead. A later row is forecast from
        the end of its series. The model was fitted to the rows that it has seen, so their
        residuals understate its errors. Use ``backtest`` to judge accuracy.

        Parameters
        ----------
        y : Series, DataFrame or array, optional
            The actual values. The default is all the rows that the forecaster has seen. A
            forecaster that was saved and loaded keeps only the last 730 rows of each series.
        X : DataFrame, optional
            The covariates of any later rows.

        Returns
        -------
        Series, DataFrame or array
            The residuals, laid out like ``y``.

        Examples
        --------
        >>> len(model.predict_residuals()) == len(y)
        True
        """
        self.check_is_fitted()
        if y is None:
            actual = known_rows(self._predictor)
        elif isinstance(y, np.ndarray):
            actual = self._label_as_known_rows(y)
        else:
            actual, X = self._as_update(y, X)
        return self._like_y(residuals(self._predictor, actual, X))

    def _label_as_known_rows(self, y: np.ndarray) -> pd.DataFrame:
        """Give an array the index of the rows that the forecaster has seen, since it has none."""
        known = known_rows(self._predictor)
        if y.size != known.size:
            raise ValueError(
                f"y has {y.size} values, but {known.size} are known. Pass none, or a "
                "frame whose index says which rows it holds."
            )
        # sktime lays out a panel as (series, columns, time).
        rows = y.swapaxes(1, 2) if y.ndim == 3 else y
        return pd.DataFrame(
            rows.reshape(known.shape), known.index, self._series_state.schema.columns
        )

    def predict_components(self, fh: Any = None, X: Any = None) -> pd.DataFrame:
        """Split the median forecast into components that add up to it.

        The components show what the model relies on. They are not estimates of cause and effect.

        Parameters
        ----------
        fh, X : optional
            These are as in ``predict``. Step 0 and negative steps split the history.

        Returns
        -------
        pandas.DataFrame
            A column for each component. If ``y`` has several columns, a first level names them.

            - ``level``: a line through the forecast with no season and the usual covariates.
            - ``season``: the mean shape of recent seasons at each period, and the time of year.
            - ``calendar`` and ``holidays``: recurring dates and closures, and the holidays, if any.
            - Each column of ``X``: the forecast minus what it would be if that column were at its
              mean, switched off, or at its most common category. A column that is constant within
              the series gets 0.
            - ``rest``: the network's own corrections, and covariates acting together.

            If ``X`` has a column with one of these names, the component gains an underscore.

        Examples
        --------
        >>> list(model.predict_components())
        ['level', 'season', 'calendar', 'rest']
        """
        forecast = self._forecast(fh, X)
        schema = forecast.schema
        parts = components(self._predictor, forecast)
        columns = pd.Index(list(parts), dtype=object, tupleize_cols=False)
        if len(schema.columns) > 1:
            columns = pd.MultiIndex.from_product([schema.columns, columns])
        values = np.stack(list(parts.values()), axis=-1).reshape(-1, len(columns))
        return pd.DataFrame(values, forecast.index, columns)

    def plot(
        self,
        fh: Any = None,
        X: Any = None,
        coverage: float | Sequence[float] = (0.8, 0.95),
        series: Any = None,
        history: int | None = None,
        ax: Any = None,
        by: Hashable | Sequence[Hashable] | None = None,
        freq: str | None = None,
    ) -> Any:
        """Plot the history, the forecast and its intervals, and mark the repaired outliers.

        Parameters
        ----------
        fh, X : optional
            These are as in ``predict``.
        coverage : float or list of float, default=(0.8, 0.95)
            The coverage of each shaded prediction interval.
        series : key or list of keys, optional
            The series to draw. If they have several keys, the first key alone selects all the
            series that share it. The default is the first nine series.
        history : int, optional
            The number of past steps to show. The default is five horizons, and at least 60.
        ax : matplotlib Axes, or several, optional
            The axes to draw on, one for each series. By default a new figure is made.
        by, freq : optional
            These are as in ``predict_table``. The history is added up in the same way.

        Returns
        -------
        matplotlib Axes, or an array of them
            The axes that were drawn on, one for each series.

        Examples
        --------
        >>> model.plot(history=48).figure.savefig("forecast.png")
        """
        check("history", history, Length | None)
        fh, X = self._as_request(fh, X)
        plan = plan_table(self._predictor, fh, X, read_coverages(coverage), by, freq)
        return pictures.plot_plan(self._predictor, plan, X, len(fh), by, freq, series, history, ax)

    def plot_components(self, fh: Any = None, X: Any = None, series: Any = None) -> Any:
        """Plot the forecast and then each component, with a line for each series.

        Parameters
        ----------
        fh, X : optional
            These are as in ``predict``.
        series : key or list of keys, optional
            The series to draw, as in ``plot``. The default is the first eight.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> model.plot_components().savefig("parts.png")
        """
        parts = self.predict_components(fh, X)
        return pictures.plot_components(parts, self._series_state.schema.columns, series)
