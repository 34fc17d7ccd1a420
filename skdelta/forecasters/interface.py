"""sktime's own methods. They only pass their arguments on, and say what these forecasters do."""

from typing import Any, Self

import pandas as pd

from skdelta.forecasters.sktime_overrides import SktimeOverrides
from skdelta.frames.exports import TableNote


class Interface(SktimeOverrides):
    def fit(self, y: Any, X: Any = None, fh: Any = None) -> Self:
        """Measure the series, and fine-tune one network on all of them if that helps.

        Parameters
        ----------
        y : Series, DataFrame or array
            A row for each time; for many series, a MultiIndex with the time last. NaN is missing.
        X : DataFrame, optional
            Covariates, indexed as ``y`` is. It may hold future rows too.
        fh : int, list of int or ForecastingHorizon, optional
            The steps to forecast; ``12`` means 1 to 12. Later calls use it unless given another.

        Returns
        -------
        self

        Examples
        --------
        >>> DeltaProductForecaster().fit(y, fh=12).sp_
        12
        """
        return super().fit(y, X, fh)

    def pretrain(self, y: Any, X: Any = None, fh: Any = None) -> Self:
        """Train on a panel. Each later ``fit`` then starts from a copy of these weights.

        They survive ``set_params``, ``clone`` and grid search, until ``reset``.

        Parameters
        ----------
        y, X, fh
            As for ``fit``; ``y`` must be a panel.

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

    def update(self, y: Any, X: Any = None, update_params: bool = True) -> Self:
        """Take in new rows, corrected rows or new series, and forecast from the latest ones.

        Parameters
        ----------
        y, X
            The new rows, laid out as in ``fit``. A known row is replaced, and the rows after it
            stay; NaN leaves a known value as it is. After ``split_table(absent="zero")``, each
            series with no row is at 0 up to the latest time.
        update_params : bool, default=True
            Also fine-tune briefly on them. Periods, effects and intervals are refreshed either way.

        Returns
        -------
        self

        Examples
        --------
        >>> model = DeltaProductForecaster().fit(y[:-3], fh=3)
        >>> str(model.update(y[-3:], update_params=False).cutoff[0])
        '1960-12'
        """
        if TableNote.of(y).absent == "zero" and not len(y):  # a night on which nothing sold
            self.check_is_fitted()
            return self
        return super().update(y, X, update_params)

    def predict(self, fh: Any = None, X: Any = None) -> Any:
        """The medians. For totals, and for slow sellers, use ``predict_mean``.

        Parameters
        ----------
        fh : int, list of int or ForecastingHorizon, optional
            Steps from each series' own end, or dates. Steps from 0 down are of the history. By
            default the last one given.
        X : DataFrame, optional
            The future rows of the covariates that are known ahead. Other rows are ignored.

        Returns
        -------
        Series, DataFrame or array
            Of the type and columns of ``y``, with a row for each series and step.

        Examples
        --------
        >>> model.predict(fh=[1, 12]).index.astype(str).tolist()
        ['1961-01', '1961-12']
        """
        return super().predict(fh, X)

    def predict_interval(self, fh: Any = None, X: Any = None, coverage: Any = 0.9) -> pd.DataFrame:
        """Central intervals, each for one series and step.

        Parameters
        ----------
        fh, X : optional
            As for ``predict``.
        coverage : float or list of float, default=0.9
            The share of values that each should hold.

        Returns
        -------
        pandas.DataFrame
            The rows of ``predict``. Columns are (column of ``y``, coverage, "lower" or "upper").

        Examples
        --------
        >>> model.predict_interval(coverage=[0.8, 0.95]).shape
        (3, 4)
        """
        return super().predict_interval(fh, X, coverage)

    def predict_quantiles(self, fh: Any = None, X: Any = None, alpha: Any = None) -> pd.DataFrame:
        """Quantiles at any levels. They never cross.

        Parameters
        ----------
        fh, X : optional
            As for ``predict``.
        alpha : float or list of float, default=[0.05, 0.95]
            The levels.

        Returns
        -------
        pandas.DataFrame
            The rows of ``predict``. Columns are (column of ``y``, level).

        Examples
        --------
        >>> model.predict_quantiles(alpha=[0.1, 0.5, 0.999]).shape
        (3, 3)
        """
        return super().predict_quantiles(fh, X, alpha)

    def predict_proba(self, fh: Any = None, X: Any = None, marginal: bool = True) -> Any:
        """The distribution that the quantiles are of.

        Parameters
        ----------
        fh, X : optional
            As for ``predict``.
        marginal : bool, default=True
            Has no effect: each step stands alone. ``predict_samples`` gives joint paths.

        Returns
        -------
        skpro distribution
            With ``cdf``, ``ppf``, ``pdf``, ``mean``, ``var`` and ``sample``.

        Examples
        --------
        >>> model.predict_proba().cdf(500).shape
        (3, 1)
        """
        return super().predict_proba(fh, X, marginal)

    def predict_var(self, fh: Any = None, X: Any = None, cov: bool = False) -> pd.DataFrame:
        """The variance of that distribution.

        Parameters
        ----------
        fh, X : optional
            As for ``predict``.
        cov : bool, default=False
            Has no effect: each step stands alone.

        Returns
        -------
        pandas.DataFrame
            The rows of ``predict``, and the columns of ``y``.

        Examples
        --------
        >>> model.predict_var().shape
        (3, 1)
        """
        return super().predict_var(fh, X, cov)

    def update_predict(
        self,
        y: Any,
        cv: Any = None,
        X: Any = None,
        update_params: bool = True,
        reset_forecaster: bool = True,
    ) -> Any:
        """Medians from a cutoff that moves through new rows.

        Parameters
        ----------
        y, X
            The new rows.
        cv : sktime splitter, optional
            The cutoffs and the horizon. By default every row, and one step.
        update_params : bool, default=True
            Fine-tune at each cutoff. If False, all cutoffs are forecast in one batch.
        reset_forecaster : bool, default=True
            Leave this forecaster as it was.

        Returns
        -------
        Series or DataFrame
            With several steps, a column for each cutoff. That grows with the square of their
            number, so take many thousands in parts.

        Examples
        --------
        >>> model = DeltaProductForecaster().fit(y[:-6], fh=1)
        >>> len(model.update_predict(y[-6:], update_params=False))
        5
        """
        return super().update_predict(y, cv, X, update_params, reset_forecaster)
