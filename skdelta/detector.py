"""DiffGPTDetector: incidents in monitored series."""

import hashlib
from dataclasses import replace
from datetime import timedelta
from typing import Any, ClassVar, Literal, Self, cast

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly import episodes
from skdelta.anomaly.monitor import SIGNS, AnyMonitor, Monitor, Reading
from skdelta.anomaly.picture import plot_alerts
from skdelta.anomaly.scan import Scan
from skdelta.engine.predictor import Predictor
from skdelta.forecasters.detector_overrides import DetectorOverrides
from skdelta.forecasters.diff_gpt import DiffGPTForecaster
from skdelta.frames import logs
from skdelta.frames.schema import Rows
from skdelta.frames.time_index import date_format_of
from skdelta.persistence import saving
from skdelta.persistence.pickling import PickledByPublicName
from skdelta.rules import Length, NonNegative, Rate, check

_HELD_OUT = 0.2
_ROUNDING = 1e-4  # by which a score may differ in another batch


class DiffGPTDetector(PickledByPublicName, DetectorOverrides):
    """Find spikes, shifts, drifts, changes of noise, missing peaks and stuck values.

    A row's score is the largest over its columns. It gathers evidence from the series' recent and
    longer past, its seasons, and a ``DiffGPTForecaster``, and stays high while an incident lasts.
    It is NaN where there is no value or no past. Stamps may repeat or be irregular, and an array
    continues the series.

    Parameters
    ----------
    forecaster : DiffGPTForecaster, optional
        Cloned and fitted, with the last fifth of the data held out. Its intervals, which the
        scores do not use, are left uncalibrated. Defaults if None.
    contamination : float, optional
        Set the threshold so that at most this share of the fitted points, and of their last
        fifth, passes it. By default it is set for under one false alert in 2,000 steps.
    threshold : float, optional
        Flag scores above this instead.
    random_state : int, optional
        Replaces the forecaster's, if given.
    min_duration : int, str or timedelta, default=1
        Steps, or a time such as "30min", that an episode must last to be flagged.
    direction : "both", "up" or "down", default="both"
        On which side of the expected value an incident lies.

    Attributes
    ----------
    forecaster_ : DiffGPTForecaster
        Its ``anomaly_scores`` gives the negative log-likelihood in each column.
    threshold_ : float
        The threshold in use.

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from skdelta import DiffGPTDetector, DiffGPTForecaster
    >>> detector = DiffGPTDetector(DiffGPTForecaster(max_steps=10), random_state=0)
    >>> list(detector.fit(load_airline()).predict(load_airline()).columns)
    ['ilocs']
    """

    _tags: ClassVar = {
        "authors": "skdelta developers",
        "maintainers": "skdelta developers",
        "task": "anomaly_detection",
        "learning_type": "unsupervised",
        "X_inner_mtype": ["pd.DataFrame", "pd-multiindex"],
        "fit_is_empty": False,
        "capability:multivariate": True,
        "capability:missing_values": True,
        "capability:update": True,
        "capability:random_state": True,
        "property:randomness": "derandomized",
    }
    _monitor: AnyMonitor
    _gap_limits: ndarray | None = None  # (S, D) missing steps that make an alert
    _silent_since: ndarray | None = None  # (S, D) ticks, once updates have begun
    _ends: dict | None = None  # see ``logs.numbered``, if the stamps keep to no calendar
    _fitted = 0, 0, ""  # first tick, length and fingerprint, by which an array is known again
    _date_format: str | None = None

    def __init__(
        self,
        forecaster: DiffGPTForecaster | None = None,
        contamination: float | None = None,
        threshold: float | None = None,
        random_state: Any = None,
        min_duration: int | str | timedelta = 1,
        direction: Literal["both", "up", "down"] = "both",
    ) -> None:
        self.forecaster, self.random_state = forecaster, random_state
        self.contamination, self.threshold = contamination, threshold
        self.min_duration, self.direction = min_duration, direction
        super().__init__()

    def alerts(self, X: Any) -> pd.DataFrame:
        """One row for each episode, and for each stretch with no values where they always came.

        Parameters
        ----------
        X : Series, DataFrame or array
            Rows to watch, as for ``predict``.

        Returns
        -------
        pandas.DataFrame
            The series' keys, ``column``, and the times ``start``, ``end`` and ``peak``; then the
            ``value``, ``expected`` value and ``score`` at the peak. A missing value is NaN.

        Examples
        --------
        >>> detector.alerts(spiked)["value"].tolist()
        [5000.0]
        """
        self.check_is_fitted()
        return self._alerts(self._read(self._check_X(X))[0])

    def plot(self, X: Any, series: Any = None, ax: Any = None) -> Any:
        """Draw the rows of ``X``, the band that was expected, and the alerts.

        Parameters
        ----------
        X : Series, DataFrame or array
            Rows to watch. They usually follow the known ones.
        series : key or list of keys, optional
            Which to draw. The first nine by default.
        ax : matplotlib Axes, or several, optional
            To draw on.

        Returns
        -------
        matplotlib Axes, or an array of them for several series.

        Examples
        --------
        >>> detector.plot(spiked).figure.savefig("alerts.png")
        """
        self.check_is_fitted()
        scan = self._read(self._check_X(X))[0]
        return plot_alerts(scan, self._alerts(scan), series, ax)

    def _fit(self, X: pd.DataFrame | ndarray, y: Any = None) -> Self:
        check("forecaster", self.forecaster, DiffGPTForecaster | None)
        check("contamination", self.contamination, Rate | None)
        check("threshold", self.threshold, NonNegative | None)
        check("direction", self.direction, Literal["both", "up", "down"])
        forecaster = DiffGPTForecaster() if self.forecaster is None else self.forecaster.clone()
        if self.random_state is not None:
            forecaster.set_params(random_state=self.random_state)
        # The network knows what it trained on too well, so a part is kept from it.
        forecaster.set_params(validation_size=_HELD_OUT, refit=False, calibrate=False)

        frame, ends = logs.in_time_order(pd.DataFrame(X), None)[0], None
        if not logs.has_calendar(frame):
            frame, ends = logs.numbered(frame, {})
        frame = frame[~frame.index.duplicated("last")]
        frame = forecaster.fit(frame)._as_update(frame, None)[0]
        context = forecaster._context.whole()
        self.forecaster_, self._ends, self._silent_since = forecaster, ends, None
        # One side's scores vary more, and would raise a threshold that is read from their spread.
        direction = "both" if self.contamination is None else self.direction
        self._monitor = Monitor.begin(forecaster._model, context, direction)
        self._date_format = date_format_of(pd.DataFrame(X).index)
        self._fitted = int(context.panel.starts[0]), len(X), _fingerprint(frame)
        self._min_steps()

        scan, _, monitor, _ = self._read(X, ranks=False)
        self._monitor = replace(cast(Monitor, monitor), sign=SIGNS[self.direction])
        if np.isnan(scores := np.fmax.reduce(scan.reading.scores, axis=1)).all():
            raise ValueError("No point of X has the context to be scored. Fit on more data.")
        limits = [episodes.gap_limit(lengths) for *_, lengths in scan.gaps()]
        self._gap_limits = np.reshape(limits, (-1, scan.values.shape[1]))
        self.threshold_ = self._find_threshold(scores, scan.rows.series)
        return self

    def _find_threshold(self, scores: ndarray, series: ndarray) -> float:
        if self.threshold is not None:
            return self.threshold
        if self.contamination is None:
            return episodes.choose_threshold(scores, series)
        by_series = pd.Series(scores).groupby(series)
        held_out = by_series.cumcount(ascending=False) < _HELD_OUT * by_series.transform("size")
        parts = pd.Series(scores), pd.Series(scores[held_out])
        highest = np.nanmax([x.quantile(1 - self.contamination, "higher") for x in parts])
        return float(highest) + _ROUNDING

    def _min_steps(self) -> int:
        if not isinstance(self.min_duration, str | timedelta | np.timedelta64):
            check("min_duration", self.min_duration, Length)
            return self.min_duration
        try:
            step = self.forecaster_._context.schema.grid.spacing
            return max(int(np.ceil(pd.Timedelta(self.min_duration) / step)), 1)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "min_duration must be a number of steps or, if X has dates at a regular step, a "
                f"time such as '30min'; got {self.min_duration!r}."
            ) from error

    def _read(
        self, X: pd.DataFrame | ndarray, ranks: bool = True
    ) -> tuple[Scan, Predictor, AnyMonitor, dict | None]:
        """The rows with their scores, and the state that would follow them."""
        predictor, monitor = self.forecaster_._predictor, self._monitor
        frame, index, order, ends = self._placed(X)
        found, places = np.empty((5, *frame.shape)), np.empty((2, len(frame)), np.int64)
        for run in logs.runs(frame.index):
            y = self.forecaster_._as_update(frame.iloc[run], None)[0]
            predictor = predictor.including(y, None)
            places[:, run] = rows = predictor.context.schema.locate(y.index, "X")
            (scores, *expected), monitor = monitor.score(predictor.model, predictor.context, rows)
            found[:, run] = y.to_numpy(), np.where(y.isna(), np.nan, scores), *expected
            predictor = predictor.trimmed()
        reading = Reading(*found[1:])
        reading = reading.ranked(self.threshold_) if ranks else reading
        scan = Scan(predictor.context.schema, index, order, Rows(*places), found[0], reading)
        return scan, predictor, monitor, ends

    def _alerts(self, scan: Scan) -> pd.DataFrame:
        found = scan.alerts(self.threshold_, self._min_steps())
        if self._gap_limits is not None:
            limits = self._gap_limits.clip(self._min_steps())
            gaps = scan.gap_alerts(self.threshold_, limits, self._silent_since, self._ends is None)
            found = (
                pd.concat([found, gaps]) if len(found) and len(gaps) else max(found, gaps, key=len)
            )
        return found.sort_values("start", kind="stable", ignore_index=True)

    def _placed(
        self, X: pd.DataFrame | ndarray
    ) -> tuple[pd.DataFrame, pd.Index, ndarray, dict | None]:
        """On the forecaster's index and in its order; each row's own labels, and its place in X."""
        context = self.forecaster_._context
        schema = context.schema
        if isinstance(X, ndarray) and schema.keys is None:
            first, length, fingerprint = self._fitted
            is_fitted = _fingerprint(X[:length]) == fingerprint
            ticks = (first if is_fitted else context.panel.stops[0]) + np.arange(len(X))
            frame = pd.DataFrame(X, schema.index(0 * ticks, ticks))
            frame = (
                frame.set_axis(schema.columns, axis=1)
                if X.shape[1] == len(schema.columns)
                else frame
            )
            ends = self._ends and {(): (int(ticks[-1]) + 1, self._ends[()][1])}
            return frame, frame.index, np.arange(len(X)), ends
        frame, order = logs.in_time_order(pd.DataFrame(X), self._date_format)
        if self._ends is None:
            return logs.on_calendar(frame, schema), frame.index, order, None
        counted, ends = logs.numbered(frame, self._ends)
        return counted, frame.index, order, ends

    def _update(self, X: pd.DataFrame | ndarray, y: Any = None) -> Self:
        _, predictor, self._monitor, self._ends = self._read(X)
        self.forecaster_._keep(predictor)
        panel = predictor.context.panel
        after = np.where(
            np.isnan(panel.values),
            panel.repeat(panel.starts)[:, None],
            panel.coordinates()[1][:, None] + 1,
        )
        self._silent_since = panel.reduce(np.maximum, after)
        return self

    def _transform_scores(self, X: pd.DataFrame | ndarray) -> pd.Series:
        scan = self._read(X)[0]
        scores = scan.as_given(np.fmax.reduce(scan.reading.scores, axis=1))
        return pd.Series(scores, pd.DataFrame(X).index, name="scores")

    def _flagged(self, X: pd.DataFrame | ndarray) -> pd.Series:
        """The scores of the flagged rows, by their positions."""
        scan = self._read(X)[0]
        is_flagged = np.zeros(len(scan.order), bool)
        for _, rows in scan.episodes(self.threshold_, self._min_steps()):
            is_flagged[rows] = True
        scores = pd.Series(np.fmax.reduce(scan.reading.scores, axis=1), scan.order, name="scores")
        return scores[is_flagged].sort_index()

    def _predict(self, X: pd.DataFrame | ndarray) -> pd.DataFrame:
        return pd.DataFrame({"ilocs": self._flagged(X).index.to_numpy(np.int64)})

    def _predict_scores(self, X: pd.DataFrame | ndarray) -> pd.Series:
        return self._flagged(X).reset_index(drop=True)

    def __getstate__(self) -> dict[str, Any]:
        return saving.pack_detector(dict(vars(self)))

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__dict__.update(saving.unpack_detector(saved))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        first, second = (DiffGPTForecaster(**x) for x in DiffGPTForecaster.get_test_params())
        return [{"forecaster": first}, {"forecaster": second, "threshold": 5.0}]


def _fingerprint(values: pd.DataFrame | ndarray) -> str:
    return hashlib.sha256(np.asarray(values, np.float64).tobytes()).hexdigest()
