"""The sktime face of every forecaster: frames in, frames out.

Each method checks its input and hands the work to ``skdelta.forecasting``. A method that only
calls sktime's own is here for its docstring, which says what these forecasters do.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from sktime.datatypes import convert_to
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from skdelta.forecasters.replays import is_replaying
from skdelta.forecasting.fitting import fit_and_update as fitting
from skdelta.forecasting.fitting.building import encoded_as
from skdelta.forecasting.prediction.forecast import Forecast
from skdelta.forecasting.prediction.moving_cutoff import backtest
from skdelta.forecasting.prediction.predictor import Predictor
from skdelta.forecasting.prediction.skpro_distribution import QuantileDistribution
from skdelta.forecasting.reports import pictures
from skdelta.forecasting.reports.components import components
from skdelta.forecasting.reports.effect_table import effect_table
from skdelta.forecasting.reports.plan import ended_series, plan_table
from skdelta.forecasting.reports.repairs import repaired_values
from skdelta.forecasting.reports.residuals import known_rows, residuals
from skdelta.forecasting.settings.family import Family
from skdelta.forecasting.settings.parameters import SharedParameters, check_together
from skdelta.forecasting.state.model import Model
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.cleaning import check_unique_columns, is_flat, tidy_targets
from skdelta.frames.exports import TableNote
from skdelta.frames.flat import flat_keys, read_coverages
from skdelta.frames.horizon import as_horizon, check_request_size
from skdelta.frames.schema import Schema
from skdelta.frames.tables import without_blanks
from skdelta.frames.time_index import date_format_of, tidy_index
from skdelta.networks.base import Network
from skdelta.persistence import saving
from skdelta.persistence.pickling import PickledByPublicName
from skdelta.persistence.starting import choose_start
from skdelta.preprocessing.effects.holidays import is_calendar
from skdelta.rules import Length, check
from skdelta.runtime import resolve_device, torch_defaults

FRAMES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]
# Saved under other names, or rebuilt. Any other attribute is the user's or sktime's, and is kept.
_SAVED = "_model", "_context", "pretrained_", "_fh", "_cutoff", "_y_metadata"
# With these, a network reads standardised windows and learns from scratch, as in all five papers.
_UNFRAMED: dict[str, Any] = {
    "seasonal_framing": False,
    "log_scale": False,
    "non_negative": False,
    "weights": None,
}


@dataclass(kw_only=True, eq=False, repr=False)
class NeuralForecaster(PickledByPublicName, SharedParameters, BaseForecaster):
    """The base of all five forecasters: one global network behind sktime's interface."""

    # Its state is a ``Model``, which holds what was learnt, and a ``SeriesState``, which holds the
    # end of each series. Neither changes in place, so a failed call leaves the forecaster intact.

    if TYPE_CHECKING:  # at run time, the dataclass would take these for parameters
        _model: Model = field(init=False)
        _context: SeriesState = field(init=False)
        _fh: ForecastingHorizon | None = field(init=False)
    # Of the text in the fitted index, which the few rows of an update cannot show.
    _date_format = cast("str | None", None)

    _network_type: ClassVar[Callable[..., Network]]  # all that a plain model need declare
    _family: ClassVar[Family]
    _published: ClassVar[dict[str, Any]] = {}  # where its paper's parameters are not the defaults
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
            BaseForecaster.__init__(self)

    @classmethod
    def from_paper(cls, **overrides: Any) -> Self:
        """Make an unfitted forecaster in its published form, where the network does all the work.

        It learns from scratch on standardised windows, with no baselines, effects or log scale, so
        it needs far more data than the defaults do. The window's length and the training budget
        are still chosen from the data, and the sizes are for a CPU.

        Parameters
        ----------
        **overrides
            Any of the constructor's parameters. They take the place of the paper's.

        Returns
        -------
        forecaster

        Examples
        --------
        >>> DeltaProductForecaster.from_paper(weaving=False).patch_length
        1
        """
        return cls(**(_UNFRAMED | cls._published | overrides))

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
    def effects_(self) -> pd.DataFrame:
        return effect_table(self._predictor)

    @property
    def outliers_(self) -> pd.DataFrame:
        """A row for each value that was repaired: keys, time, column, value and replacement."""
        self.check_is_fitted()
        return repaired_values(self._predictor)

    @property
    def _learnt(self) -> Model:
        if self.state == "pretrained":
            return self.pretrained_
        self.check_is_fitted()
        return self._model

    @property
    def _predictor(self) -> Predictor:
        return Predictor(self._model, self._context, self)

    # Learning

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

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> Self:
        self._keep(self._fitted(y, X, fh).trimmed())
        return self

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

    def _pretrain(self, y: pd.DataFrame, X: pd.DataFrame | None = None, fh: Any = None) -> Self:
        self.pretrained_: Model = self._fitted(y, X, None if fh is None else as_horizon(fh)).model
        return self

    @torch_defaults()
    def _fitted(
        self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None
    ) -> Predictor:
        self._check_parameters()
        past, pretrained = self.past_covariates or [], getattr(self, "pretrained_", None)
        past = [past] if isinstance(past, str) else past
        schema = Schema.describe(y, X, past, self._date_format)
        if fh is not None:
            check_request_size(len(fh) * schema.n_series * len(schema.columns))
        schema = encoded_as(pretrained, schema) if pretrained else schema
        start = None if pretrained else choose_start(self, self._family, schema)
        return fitting.fit(self, self._family, schema, schema.read(y, X), fh, pretrained, start)

    def _check_parameters(self) -> None:
        check_together(self)
        resolve_device(self.device)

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

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        forecast = self._predictor.forecast(fh, X)
        return pd.DataFrame(forecast.quantile(0.5), forecast.index, forecast.schema.columns)

    def predict_mean(self, fh: Any = None, X: Any = None) -> Any:
        """The expected values. Unlike medians, they add up over series and over time.

        Parameters
        ----------
        fh, X : optional
            As for ``predict``.

        Returns
        -------
        Series, DataFrame or array
            Laid out as ``predict`` is.

        Examples
        --------
        >>> model.predict_mean().shape
        (3,)
        """
        forecast = self._forecast(fh, X)
        means = pd.DataFrame(forecast.marginals.mean(), forecast.index, forecast.schema.columns)
        return self._like_y(means)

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

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        forecast = self._predictor.forecast(fh, X)
        values = forecast.marginals.quantiles(alpha)
        columns = self._get_columns(method="predict_quantiles", alpha=alpha)
        return pd.DataFrame(values.reshape(len(values), -1), forecast.index, columns)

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

    def _predict_proba(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, marginal: bool = True
    ) -> QuantileDistribution:
        forecast, columns = self._predictor.forecast(fh, X), pd.Index(self._get_varnames())
        return QuantileDistribution(
            **vars(forecast.marginals), index=forecast.index, columns=columns
        )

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

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        return self._predict_proba(fh, X).var()

    def predict_samples(
        self, fh: Any = None, X: Any = None, n_samples: int | None = None
    ) -> pd.DataFrame:
        """Draw paths that are joint across series and steps, so any sum has the right spread.

        Each row's values follow the distribution that its quantiles and its mean come from.

        Parameters
        ----------
        fh, X : optional
            As for ``predict``.
        n_samples : int, optional
            Paths to draw: 200, or DiffGPT's ``n_samples``.

        Returns
        -------
        pandas.DataFrame
            The columns of ``y``, and the rows of ``predict`` under a first level, ``sample``.

        Examples
        --------
        >>> model.predict_samples(n_samples=50).groupby("sample").sum().shape
        (50, 1)
        """
        n_samples = getattr(self, "n_samples", 200) if n_samples is None else n_samples
        check("n_samples", n_samples, Length)
        forecast = self._forecast(fh, X)
        if forecast.steps[0] < 1:
            raise ValueError("Paths are of the future alone. Ask for steps from 1 on.")
        schema, index, paths = forecast.schema, forecast.index, forecast.paths(n_samples)
        rows = index if isinstance(index, pd.MultiIndex) else pd.MultiIndex.from_arrays([index])
        samples = pd.RangeIndex(n_samples)
        rows = pd.MultiIndex(
            levels=[samples, *rows.levels],
            codes=[samples.repeat(len(index)), *(np.tile(x, n_samples) for x in rows.codes)],
            names=["sample", *index.names],
            verify_integrity=False,
        )
        return pd.DataFrame(paths.reshape(len(rows), -1), rows, schema.columns)

    def predict_table(
        self,
        fh: Any = None,
        X: Any = None,
        coverage: float | Sequence[float] = 0.8,
        by: Hashable | Sequence[Hashable] | None = None,
        freq: str | None = None,
    ) -> pd.DataFrame:
        """Give the forecast as one flat frame: for each series and step, or added up.

        Where most series end together, ``fh`` counts from that time for all of them. A series
        that is late is forecast across its gap, and one that has ended is left out.

        Parameters
        ----------
        fh, X : optional
            As for ``predict``.
        coverage : float or list of float, default=0.8
            Of the intervals.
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
            The keys, the time or period, ``median``, ``mean``, ``lower_80`` and ``upper_80``. If
            ``y`` has several columns, ``column`` says which each row is of.

        Examples
        --------
        >>> list(model.predict_table())
        ['Period', 'median', 'mean', 'lower_80', 'upper_80']
        """
        fh, X = self._as_request(fh, X)
        return plan_table(self._predictor, fh, X, read_coverages(coverage), by, freq)

    def ended_series(self, X: Any = None) -> pd.DataFrame:
        """List the series that have ended, and that ``predict_table`` therefore leaves out.

        With covariates that are known ahead, a series has ended if ``X`` has no future row for it
        and it sold nothing on the last date. With none, it has ended if its rows stop at least
        three weeks and six steps before most others do, or are blank for 90 days and 23 steps.

        Parameters
        ----------
        X : DataFrame, optional
            As for ``predict_table``.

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
        has_ended = ended_series(self._predictor, self._check_X_y(X=X)[0])
        stops = self._context.panel.stops
        last_rows = flat_keys(self._context.schema.index(np.arange(len(stops)), stops - 1))
        return last_rows[has_ended].reset_index(drop=True)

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

    def _forecast(self, fh: Any = None, X: Any = None) -> Forecast:
        fh, X = self._as_request(fh, X)
        return self._predictor.forecast(fh, X)

    # Checking and explaining

    def predict_residuals(self, y: Any = None, X: Any = None) -> Any:
        """Values less their forecasts.

        A known row is forecast one step ahead, and a later one from the end of its series. The
        weights and effects have seen the known rows, so judge accuracy by a ``backtest`` instead.

        Parameters
        ----------
        y : Series, DataFrame or array, optional
            By default all the known rows; after loading, the last 730 of each series.
        X : DataFrame, optional
            Covariates of any later rows.

        Returns
        -------
        Series, DataFrame or array
            Laid out as ``y`` is.

        Examples
        --------
        >>> len(model.predict_residuals()) == len(y)
        True
        """
        self.check_is_fitted()
        schema, known = self._context.schema, None
        if y is None or isinstance(y, np.ndarray):
            known = known_rows(self._predictor)
            if y is not None:  # an array has no index: its rows are the fitted ones
                if y.size != known.size:
                    raise ValueError(
                        f"y has {y.size} values, but {known.size} are known. Pass none, or a "
                        "frame whose index says which rows it holds."
                    )
                rows = y.swapaxes(1, 2) if y.ndim == 3 else y
                known = pd.DataFrame(rows.reshape(known.shape), known.index, schema.columns)
        if known is None:
            known, X = self._as_update(y, X)
        return self._like_y(residuals(self._predictor, known, X))

    def predict_components(self, fh: Any = None, X: Any = None) -> pd.DataFrame:
        """Split ``predict`` into parts. They show what the model leans on, not what causes what.

        Parameters
        ----------
        fh, X : optional
            As for ``predict``. Steps from 0 down give the parts of the history.

        Returns
        -------
        pandas.DataFrame
            Columns that add up to the median, under a first level if ``y`` has several.

            - ``level``: a line through the forecast with no season and the usual covariates.
            - ``season``: the mean shape of recent seasons at each period, and the time of year.
            - ``calendar`` and ``holidays``: recurring dates and closures, and the holidays, if any.
            - Each column of ``X``: the forecast less what it would be with that column at its mean,
              off, or at its commonest category. A constant of the series gets 0.
            - ``rest``: the network's own corrections, and covariates acting together.

            If ``X`` has a column of one of those names, ours gains an underscore.

        Examples
        --------
        >>> list(model.predict_components())
        ['level', 'season', 'calendar', 'rest']
        """
        forecast = self._forecast(fh, X)
        schema, parts = forecast.schema, components(self._predictor, forecast)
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
        """Draw the history, the forecast, its intervals, and the values that were repaired.

        Parameters
        ----------
        fh, X : optional
            As for ``predict``.
        coverage : float or list of float, default=(0.8, 0.95)
            Of the bands.
        series : key or list of keys, optional
            Which to draw; of several keys, the first alone serves. The first nine by default.
        history : int, optional
            Steps to show before the forecast. Five horizons, and at least 60.
        ax : matplotlib Axes, or several, optional
            To draw on.
        by, freq : optional
            As for ``predict_table``. The history is added up in the same way.

        Returns
        -------
        matplotlib Axes, or an array of them for several series.

        Examples
        --------
        >>> model.plot(history=48).figure.savefig("forecast.png")
        """
        check("history", history, Length | None)
        fh, X = self._as_request(fh, X)
        plan = plan_table(self._predictor, fh, X, read_coverages(coverage), by, freq)
        return pictures.plot_plan(self._predictor, plan, X, len(fh), by, freq, series, history, ax)

    def plot_components(self, fh: Any = None, X: Any = None, series: Any = None) -> Any:
        """Draw the forecast and then each component, with a line for each series.

        Parameters
        ----------
        fh, X : optional
            As for ``predict``.
        series : key or list of keys, optional
            Which to draw, as for ``plot``. The first eight by default.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> model.plot_components().savefig("parts.png")
        """
        parts = self.predict_components(fh, X)
        return pictures.plot_components(parts, self._context.schema.columns, series)

    # Where sktime's own handling of input and parameters falls short

    def _check_X_y(self, X: Any = None, y: Any = None, **options: Any) -> tuple:
        """Tidy pandas input first: sktime's checks refuse much of it without saying why."""
        is_tidy, y_note, X_note = is_flat(y), TableNote.of(y), TableNote.of(X)
        if is_tidy:
            given, y = y, tidy_targets(y, self._date_format, X)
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
        (TableNote("missing") if is_replaying() else y_note).attach(y)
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
        if self.is_fitted and is_replaying():
            self._context = self._context.rewound(y.index)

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

    # sktime clones any dict as a plain one, which loses the rules of a calendar of holidays. The
    # config is all that reaches a clone unchanged, even from within a pipeline, so it carries them.

    def get_config(self) -> dict[str, Any]:
        """Return sktime's config flags, and ``holidays`` if that is a calendar object.

        Returns
        -------
        dict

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
            Flags, such as ``get_config`` returns.

        Returns
        -------
        self

        Examples
        --------
        >>> model.set_config(warnings="off").get_config()["warnings"]
        'off'
        """
        calendar = config.pop("holidays", None)
        if type(self.holidays) is dict and is_calendar(calendar) and self.holidays == {**calendar}:
            self.holidays = deepcopy(calendar)
        return super().set_config(**config)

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
