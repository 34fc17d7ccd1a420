"""The methods that check and explain a forecast, beyond sktime's own."""

from typing import Any, cast

import numpy as np
import pandas as pd

from skdelta.engine.model import Model
from skdelta.engine.outlook import Outlook
from skdelta.engine.parameters import SharedParameters
from skdelta.engine.predictor import Predictor
from skdelta.engine.residuals import known_rows, residuals
from skdelta.forecasters.interface import Interface
from skdelta.plotting import pyplot
from skdelta.rules import Length, check

_MOST_PLOTTED = 8  # series


class Analysis(Interface):
    _model: Model

    @property
    def _predictor(self) -> Predictor:
        return Predictor(self._model, self._context, cast(SharedParameters, self))

    def predict_samples(
        self, fh: Any = None, X: Any = None, n_samples: int | None = None
    ) -> pd.DataFrame:
        """Draw future paths. A path's steps belong together, so sums over it have the right spread.

        Series are drawn independently: for a total over series, use ``predict_table``.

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
        fh, X = self._as_request(fh, X)
        n_samples = getattr(self, "n_samples", 200) if n_samples is None else n_samples
        check("n_samples", n_samples, Length)
        schema = self._context.schema
        outlook = Outlook(self._predictor, fh, X)
        paths, index = outlook.paths(n_samples), outlook.index
        labels = index.take(np.tile(np.arange(len(index)), n_samples))
        levels = [labels.get_level_values(i) for i in range(index.nlevels)]
        sample = pd.Index(np.arange(n_samples).repeat(len(index)), name="sample")
        values = paths.reshape(-1, len(schema.columns))
        return pd.DataFrame(values, pd.MultiIndex.from_arrays([sample, *levels]), schema.columns)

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
        fh, X = self._as_request(fh, X)
        schema = self._context.schema
        outlook = Outlook(self._predictor, fh, X)
        parts = outlook.components()
        columns = pd.Index(list(parts), dtype=object, tupleize_cols=False)
        if len(schema.columns) > 1:
            columns = pd.MultiIndex.from_product([schema.columns, columns])
        values = np.stack(list(parts.values()), axis=-1).reshape(-1, len(columns))
        return pd.DataFrame(values, outlook.index, columns)

    def plot_components(self, fh: Any = None, X: Any = None) -> Any:
        """Draw the forecast and then each component, for the first 8 series.

        Parameters
        ----------
        fh, X : optional
            As for ``predict``.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> model.plot_components().savefig("parts.png")
        """
        lines = self._component_lines(self.predict_components(fh, X))
        names = list(next(iter(lines.values())).columns)
        size = 8, 1.5 * len(names) + 2
        figure, axes = pyplot().subplots(
            len(names) + 1, sharex=True, figsize=size, layout="constrained"
        )
        for label, parts in lines.items():
            time = (
                parts.index.to_timestamp()
                if isinstance(parts.index, pd.PeriodIndex)
                else parts.index
            )
            for axis, values in zip(axes, [parts.sum(axis=1), *parts.T.to_numpy()], strict=True):
                axis.plot(
                    time, np.asarray(values), marker="." if len(time) < 40 else "", label=label
                )
        # The parts that swing around 0 share a scale, so that a small one looks small.
        low, high = (f(axis.get_ylim()[i] for axis in axes[2:]) for i, f in enumerate((min, max)))
        for i, (axis, name) in enumerate(zip(axes, ["forecast", *names], strict=True)):
            axis.set(ylabel=str(name), ylim=(low, high) if i > 1 else axes[0].get_ylim())
            axis.grid(alpha=0.3)
        if len(lines) > 1:
            figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
        figure.autofmt_xdate()
        return figure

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

    def _component_lines(self, parts: pd.DataFrame) -> dict[str, pd.DataFrame]:
        keys = list(range(parts.index.nlevels - 1))
        groups = (
            parts.groupby(level=keys if len(keys) > 1 else 0, sort=False) if keys else [("", parts)]
        )
        lines: dict[str, pd.DataFrame] = {}
        for key, frame in groups:
            frame = frame.droplevel(keys) if keys else frame
            for column in self._context.schema.columns if parts.columns.nlevels > 1 else [None]:
                label = f"{key} {'' if column is None else column}".strip()
                lines[label] = frame if column is None else frame[column]
                if len(lines) == _MOST_PLOTTED:
                    return lines
        return lines
