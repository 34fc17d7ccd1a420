"""Give the forecasters their ``predict`` methods for points, intervals and sample paths.

Each asks the ``Predictor`` for one ``Forecast`` and lays out one view of it as a frame, so their
results agree with each other. A public method that only calls sktime's is here for its docstring:
sktime checks the input, and then calls the private method of the same name.
"""

from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.base import ForecastingHorizon

from skdelta.forecasters.input_checks import InputChecks
from skdelta.forecasting.prediction.forecast import Forecast
from skdelta.forecasting.prediction.skpro_distribution import QuantileDistribution
from skdelta.rules import Length, check

_DEFAULT_N_SAMPLES = 200


class PredictionMethods(InputChecks):
    """The methods that return a forecast in the layouts that sktime uses."""

    def predict(self, fh: Any = None, X: Any = None) -> Any:
        """Forecast the median of each series at each step.

        Medians do not add up, and the median of a slow seller is often 0. For totals and for slow
        sellers, use ``predict_mean``.

        Parameters
        ----------
        fh : int, list of int or ForecastingHorizon, optional
            The dates to forecast, or the steps, which count from the end of each series. Step 0 and
            negative steps give in-sample forecasts. The default is the last ``fh`` that was given.
        X : DataFrame, optional
            The future rows of the covariates that are known in advance. Others are ignored.

        Returns
        -------
        Series, DataFrame or array
            The medians, with the type and the columns of ``y`` and a row for each series and step.

        Examples
        --------
        >>> model.predict(fh=[1, 12]).index.astype(str).tolist()
        ['1961-01', '1961-12']
        """
        return super().predict(fh, X)

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        forecast = self._predictor.forecast(fh, X)
        return pd.DataFrame(forecast.quantile(0.5), forecast.index, forecast.schema.columns)

    def predict_mean(self, fh: Any = None, X: Any = None) -> Any:
        """Forecast the expected values. Unlike medians, they add up over series and over time.

        Parameters
        ----------
        fh, X : optional
            These are as in ``predict``.

        Returns
        -------
        Series, DataFrame or array
            The means, laid out like the result of ``predict``.

        Examples
        --------
        >>> model.predict_mean().shape
        (3,)
        """
        forecast = self._forecast(fh, X)
        means = pd.DataFrame(forecast.marginals.mean(), forecast.index, forecast.schema.columns)
        return self._like_y(means)

    def predict_interval(self, fh: Any = None, X: Any = None, coverage: Any = 0.9) -> pd.DataFrame:
        """Forecast a central prediction interval for each series and step.

        Parameters
        ----------
        fh, X : optional
            These are as in ``predict``.
        coverage : float or list of float, default=0.9
            The probability that an interval holds the actual value.

        Returns
        -------
        pandas.DataFrame
            The ends of the intervals, with the same rows as ``predict``. The columns have three
            levels: the column of ``y``, the coverage, and "lower" or "upper".

        Examples
        --------
        >>> model.predict_interval(coverage=[0.8, 0.95]).shape
        (3, 4)
        """
        return super().predict_interval(fh, X, coverage)

    def predict_quantiles(self, fh: Any = None, X: Any = None, alpha: Any = None) -> pd.DataFrame:
        """Forecast quantiles at any probability levels. The quantiles never cross.

        Parameters
        ----------
        fh, X : optional
            These are as in ``predict``.
        alpha : float or list of float, default=[0.05, 0.95]
            The probability levels, each between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            The quantiles, with the same rows as ``predict``. The columns have two levels: the
            column of ``y``, and ``alpha``.

        Examples
        --------
        >>> model.predict_quantiles(alpha=[0.1, 0.5, 0.999]).shape
        (3, 3)
        """
        return super().predict_quantiles(fh, X, alpha)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        forecast = self._predictor.forecast(fh, X)
        values = forecast.marginals.quantiles(alpha)
        columns = self._get_columns(method="predict_quantiles", alpha=alpha)
        return pd.DataFrame(values.reshape(len(values), -1), forecast.index, columns)

    def predict_proba(self, fh: Any = None, X: Any = None, marginal: bool = True) -> Any:
        """Forecast the whole probability distribution of each series at each step.

        It is the distribution that the quantiles, the intervals and the means come from.

        Parameters
        ----------
        fh, X : optional
            These are as in ``predict``.
        marginal : bool, default=True
            It has no effect: the distribution is always that of each step by itself. For the joint
            distribution of several steps, use ``predict_samples``.

        Returns
        -------
        skpro distribution
            An object with the methods ``cdf``, ``ppf``, ``pdf``, ``mean``, ``var`` and ``sample``.

        Examples
        --------
        >>> model.predict_proba().cdf(500).shape
        (3, 1)
        """
        return super().predict_proba(fh, X, marginal)

    def _predict_proba(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, marginal: bool = True
    ) -> QuantileDistribution:
        forecast = self._predictor.forecast(fh, X)
        columns = pd.Index(self._get_varnames())
        return QuantileDistribution(
            **vars(forecast.marginals), index=forecast.index, columns=columns
        )

    def predict_var(self, fh: Any = None, X: Any = None, cov: bool = False) -> pd.DataFrame:
        """Return the variance of the forecast distribution for each series and step.

        Parameters
        ----------
        fh, X : optional
            These are as in ``predict``.
        cov : bool, default=False
            It has no effect: covariances between steps are not returned.

        Returns
        -------
        pandas.DataFrame
            The variances, with the same rows as ``predict`` and the columns of ``y``.

        Examples
        --------
        >>> model.predict_var().shape
        (3, 1)
        """
        return super().predict_var(fh, X, cov)

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        return self._predict_proba(fh, X).var()

    def predict_samples(
        self, fh: Any = None, X: Any = None, n_samples: int | None = None
    ) -> pd.DataFrame:
        """Draw sample paths from the joint distribution of all series and steps.

        The paths keep the correlations between series and between steps, so any sum of them has
        the right spread. The values for one series and step follow the same distribution as its
        quantiles and its mean.

        Parameters
        ----------
        fh, X : optional
            These are as in ``predict``.
        n_samples : int, optional
            The number of paths. The default is 200, or for DiffGPT its ``n_samples`` parameter.

        Returns
        -------
        pandas.DataFrame
            The paths, with the columns of ``y``. The rows of ``predict`` are repeated for each
            path, under a first index level that is named ``sample``.

        Examples
        --------
        >>> model.predict_samples(n_samples=50).groupby("sample").sum().shape
        (50, 1)
        """
        if n_samples is None:
            n_samples = getattr(self, "n_samples", _DEFAULT_N_SAMPLES)
        check("n_samples", n_samples, Length)
        forecast = self._forecast(fh, X)
        if forecast.steps[0] < 1:
            raise ValueError("Paths are of the future alone. Ask for steps from 1 on.")
        paths = forecast.paths(n_samples)
        index = _with_sample_level(forecast.index, n_samples)
        return pd.DataFrame(paths.reshape(len(index), -1), index, forecast.schema.columns)

    def _forecast(self, fh: Any = None, X: Any = None) -> Forecast:
        """Check the user's ``fh`` and ``X``, and return the forecast for them."""
        fh, X = self._as_request(fh, X)
        return self._predictor.forecast(fh, X)


def _with_sample_level(index: pd.Index, n_samples: int) -> pd.MultiIndex:
    """Repeat a forecast's index for each sample, under a first level that is named "sample"."""
    rows = index if isinstance(index, pd.MultiIndex) else pd.MultiIndex.from_arrays([index])
    samples = pd.RangeIndex(n_samples)
    sample_codes = samples.repeat(len(index))
    row_codes = [np.tile(codes, n_samples) for codes in rows.codes]
    return pd.MultiIndex(
        levels=[samples, *rows.levels],
        codes=[sample_codes, *row_codes],
        names=["sample", *index.names],
        verify_integrity=False,
    )
