"""The methods that turn a forecast into a plan: means, flat tables, totals and pictures."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skdelta import plotting
from skdelta.engine.outlook import Outlook
from skdelta.engine.repairs import repaired_values
from skdelta.forecasters.analysis import Analysis
from skdelta.frames.flat import flat_keys, read_coverages
from skdelta.rules import Length, check

_HORIZONS_SHOWN, _FEWEST_SHOWN = 5, 60  # of history: enough to see the season and the level


class Planning(Analysis):
    @property
    def outliers_(self) -> pd.DataFrame:
        """A row for each value that was repaired: keys, time, column, value and replacement."""
        self.check_is_fitted()
        return repaired_values(self._predictor)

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
        outlook = Outlook(self._predictor, *self._as_request(fh, X))
        return self._like_y(
            pd.DataFrame(outlook.means, outlook.index, self._context.schema.columns)
        )

    def predict_table(
        self,
        fh: Any = None,
        X: Any = None,
        coverage: float | Sequence[float] = 0.8,
        by: Hashable | Sequence[Hashable] | None = None,
    ) -> pd.DataFrame:
        """The forecast as one flat frame, for each series or added up.

        Parameters
        ----------
        fh, X : optional
            As for ``predict``.
        coverage : float or list of float, default=0.8
            Of the intervals.
        by : list of key names, optional
            Add the series up to these keys; ``[]`` gives the grand total. A total's interval
            allows for how far its series move together.

        Returns
        -------
        pandas.DataFrame
            The keys, the time, ``median``, ``mean``, ``lower_80`` and ``upper_80``. If ``y`` has
            several columns, ``column`` says which each row is of.

        Examples
        --------
        >>> list(model.predict_table())
        ['Period', 'median', 'mean', 'lower_80', 'upper_80']
        """
        names = by if by is None or isinstance(by, list | tuple) else [by]
        outlook = Outlook(self._predictor, *self._as_request(fh, X))
        return outlook.table(read_coverages(coverage), names)

    def plot(
        self,
        fh: Any = None,
        X: Any = None,
        coverage: float | Sequence[float] = (0.8, 0.95),
        series: Any = None,
        history: int | None = None,
        ax: Any = None,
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

        Returns
        -------
        matplotlib Axes, or an array of them for several series.

        Examples
        --------
        >>> model.plot(history=48).figure.savefig("forecast.png")
        """
        check("history", history, Length | None)
        table, context = self.predict_table(fh, X, coverage), self._context.whole()
        schema, n_steps = context.schema, len(self._as_request(fh, None)[0])
        *keys, time = table.columns[: len(schema.index_names)]
        panel = context.panel.tail(history or max(_HORIZONS_SHOWN * n_steps, _FEWEST_SHOWN))
        past, outliers, axes = flat_keys(schema.index(*panel.coordinates())), self.outliers_, []
        for axis, chosen in plotting.panes(
            table, keys + ["column"] * (len(schema.columns) > 1), series, ax
        ):
            column = schema.columns.get_loc(chosen["column"]) if len(schema.columns) > 1 else 0
            known = plotting.rows_of(past, {name: chosen[name] for name in keys})
            values = panel.values[known.index, column]
            axis.plot(
                plotting.times(known[time]), values, color=plotting.HISTORY, lw=1, label="history"
            )
            plotting.draw_forecast(axis, rows := plotting.rows_of(table, chosen), time)
            if not np.allclose(rows["mean"], rows["median"], rtol=0.2):  # as for sparse demand
                axis.plot(
                    plotting.times(rows[time]),
                    rows["mean"],
                    "--",
                    color=plotting.FORECAST,
                    label="mean",
                )
            repaired = plotting.rows_of(outliers[outliers[time].isin(known[time])], chosen)
            if len(repaired):
                when = plotting.times(repaired[time])
                axis.plot(when, repaired["value"], "x", color=plotting.MARKED, label="outlier")
                axis.plot(
                    when, repaired["replacement"], ".", color=plotting.MARKED, label="read as"
                )
            axes.append(axis)
        return plotting.finish(axes)
