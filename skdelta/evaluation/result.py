"""Turn the forecasts of a backtest into scores, for the model and for seasonal naive.

``errors_of`` lists the error of each row. ``Backtest`` aggregates those into MASE, WAPE, bias,
coverage and RMSSE: overall, for each series, and for each step ahead.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skdelta import plotting

_STEP = "steps after the cutoff"  # This index level must not have the name of any series' key.
_PREFIX_OF_METHOD = {"model": "", "seasonal naive": "naive_"}  # It starts their columns' names.


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of ``backtest``.

    Attributes
    ----------
    forecasts : pandas.DataFrame
        A row for each series or total, cutoff and time: ``actual``, ``median``, ``mean``, the
        interval, and ``seasonal_naive``.
    summary : pandas.DataFrame
        Rows ``model`` and ``seasonal naive``, and these columns:

        - ``MASE``: the median's absolute error over seasonal naive's in the history. It is
          averaged over series and windows.
        - ``WAPE`` and ``bias``: the median's absolute and signed error, over the actual total.
        - ``coverage``: the share of actual values within the interval.
        - ``mean_bias``: the mean's signed error, over the actual total.
        - ``RMSSE``: the mean's root mean squared error, scaled and averaged as for ``MASE``.
    by_series : pandas.DataFrame
        The same for each series.
    by_step : pandas.DataFrame
        The same for each step ahead or, with ``freq``, for each period after the cutoff.

    Examples
    --------
    >>> backtest(model, y, fh=12).summary.index.tolist()
    ['model', 'seasonal naive']
    """

    forecasts: pd.DataFrame
    _errors: pd.DataFrame  # The error of each row and method; see ``errors_of``.
    _history: pd.DataFrame  # The keys, the time and ``actual``, for ``plot``.
    _keys: list[Hashable]  # The names that identify a series, with "column" if y has several.

    @property
    def summary(self) -> pd.DataFrame:
        """The scores over all series, windows and steps."""
        return self._summary([]).rename_axis(None)

    @property
    def by_series(self) -> pd.DataFrame:
        """The scores of each series."""
        return self._summary(self._keys)

    @property
    def by_step(self) -> pd.DataFrame:
        """The scores of each step ahead."""
        return self._summary([_STEP]).rename_axis(["step", "method"])

    def __repr__(self) -> str:
        return f"Backtest of {self.forecasts['cutoff'].nunique()} windows\n{self.summary.round(3)}"

    def plot(self, series: Any = None, ax: Any = None) -> Any:
        """Draw each window's forecast over what happened.

        Parameters
        ----------
        series : key or list of keys, optional
            Which to draw. The first nine by default.
        ax : matplotlib Axes, or several, optional
            To draw on.

        Returns
        -------
        matplotlib Axes, or an array of them for several series.

        Examples
        --------
        >>> backtest(model, y, fh=12).plot().figure.savefig("backtest.png")
        """
        # In the history, the time follows the keys of the series and precedes "column".
        n_series_keys = len(self._keys) - 1 if "column" in self._keys else len(self._keys)
        time = self._history.columns[n_series_keys]
        axes = []
        for axis, chosen in plotting.panes(self.forecasts, self._keys, series, ax):
            history = plotting.rows_of(self._history, chosen)
            plotting.draw_history(axis, history, time, "actual")
            for _, rows in plotting.rows_of(self.forecasts, chosen).groupby("cutoff"):
                plotting.draw_forecast(axis, rows, time)
                axis.axvline(plotting.times(rows["cutoff"]).iloc[0], color="0.6", lw=0.8, ls=":")
            axes.append(axis)
        return plotting.finish(axes)

    def _summary(self, keys: list[Hashable]) -> pd.DataFrame:
        """Return the scores of each method, for each combination of the given index levels."""

        def grouped(frame: Any, levels: list) -> Any:
            return frame.groupby(level=[*levels, "method"], observed=True, dropna=False)

        errors = self._errors
        # MASE and RMSSE are computed for each series and window first, and then averaged.
        each_window = list(dict.fromkeys([*self._keys, *keys, "cutoff"]))
        by_window = grouped(errors[["scaled", "scaled_square"]], each_window).mean()
        sums = grouped(errors, keys).sum()
        return pd.DataFrame(
            {
                "MASE": grouped(by_window["scaled"], keys).mean(),
                "WAPE": sums["absolute"] / sums["actual"],
                "bias": sums["signed"] / sums["actual"],
                "coverage": grouped(errors["inside"], keys).mean(),
                "mean_bias": sums["signed_of_mean"] / sums["actual"],
                "RMSSE": grouped(np.sqrt(by_window["scaled_square"]), keys).mean(),
            }
        )


def errors_of(rows: pd.DataFrame, keys: list[Hashable], scores: pd.DataFrame) -> pd.DataFrame:
    """List each method's errors, for the rows of a backtest that have an actual value.

    ``rows`` has the ``keys`` and the cutoff of each row, and ``scores`` has the values that
    ``Window`` gave. The result is indexed by the keys, the cutoff, the step and the method.
    """
    actual = scores["actual"]
    has_actual = actual.notna().to_numpy()
    parts = []
    for method, prefix in _PREFIX_OF_METHOD.items():
        median, mean = scores[prefix + "median"], scores[prefix + "mean"]
        low, high = scores[prefix + "low"], scores[prefix + "high"]
        errors = pd.DataFrame(
            {
                "actual": actual.abs(),
                "signed": median - actual,
                "absolute": (median - actual).abs(),
                "scaled": (median - actual).abs() / scores["absolute_scale"],
                "inside": actual.between(low, high).astype(float).where(low.notna()),
                "signed_of_mean": mean - actual,
                "scaled_square": (mean - actual) ** 2 / scores["squared_scale"],
            }
        )
        labels = rows[[*keys, "cutoff"]].assign(**{_STEP: scores["step"], "method": method})
        parts.append(errors.set_axis(pd.MultiIndex.from_frame(labels))[has_actual])
    return pd.concat(parts)
