"""DiffGPTDetector: incidents in monitored series."""

import hashlib
from dataclasses import replace
from datetime import timedelta
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly.batches import Batch, counted, in_time_order
from skdelta.anomaly.monitor import SIGNS, Monitor, by_series
from skdelta.anomaly.picture import plot_alerts
from skdelta.anomaly.scan import Scan
from skdelta.anomaly.stamps import Stamps
from skdelta.anomaly.threshold import HELD_OUT, find_threshold
from skdelta.anomaly.watch import Watch
from skdelta.forecasters.detector_overrides import DetectorOverrides
from skdelta.forecasters.diff_gpt import DiffGPTForecaster
from skdelta.frames import logs
from skdelta.frames.arrivals import absent_means_zero
from skdelta.frames.exports import TableNote, is_filled_zero
from skdelta.frames.schema import Rows, Schema
from skdelta.frames.time_index import date_format_of
from skdelta.persistence import saving
from skdelta.persistence.pickling import PickledByPublicName
from skdelta.rules import Length, NonNegative, Rate, check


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
        scores do not use, are left uncalibrated. By default the shipped weights are used as they
        are, with no training.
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
    _watch: Watch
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

        An alert that the rows of ``X`` are part of is given whole, even if it began in an earlier
        call, so its keys, ``column`` and ``start`` identify it. A series of a panel is missing
        if it has no rows while the others go on.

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
        return self._scan(self._check_X(X)).alerts()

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
        scan = self._scan(self._check_X(X))
        return plot_alerts(scan, scan.alerts(), series, ax)

    def _fit(self, X: pd.DataFrame | ndarray, y: Any = None) -> Self:
        check("forecaster", self.forecaster, DiffGPTForecaster | None)
        check("contamination", self.contamination, Rate | None)
        check("threshold", self.threshold, NonNegative | None)
        check("direction", self.direction, Literal["both", "up", "down"])
        # Fine-tuning would be most of the cost, and the scores are no better for it.
        untrained = DiffGPTForecaster(max_steps=0)
        forecaster = untrained if self.forecaster is None else self.forecaster.clone()
        if self.random_state is not None:
            forecaster.set_params(random_state=self.random_state)
        # The network knows what it trained on too well, so a part is kept from it.
        forecaster.set_params(validation_size=HELD_OUT, refit=False, calibrate=False)

        frame = logs.in_time_order(pd.DataFrame(X), None)[0]
        stamps, has_calendar = frame.index.get_level_values(-1), logs.has_calendar(frame)
        frame = frame if has_calendar else counted(frame)
        is_last = ~frame.index.duplicated("last")
        frame = frame[is_last]
        TableNote.of(X).attach(frame)
        frame = forecaster.fit(frame)._as_update(frame, None)[0]
        self.forecaster_ = forecaster
        self._date_format = date_format_of(pd.DataFrame(X).index)
        self._min_steps()

        # The forecaster may have dropped rows, such as the zeros before a series' first event.
        model, context = forecaster._model, forecaster._predictor.including(frame, None).context
        rows = context.schema.locate(frame.index, "X")
        self._fitted = int(rows.ticks[0]), len(X), _fingerprint(frame)
        # One side's scores vary more, and would raise a threshold that is read from their spread.
        direction = "both" if self.contamination is None else self.direction
        reading, monitor = Monitor.begin(model, context, direction).score(model, context, rows)
        if np.isnan(scores := np.fmax.reduce(reading.scores, axis=1)).all():
            raise ValueError("No point of X has the context to be scored. Fit on more data.")
        self.threshold_ = find_threshold(scores, rows.series, self.threshold, self.contamination)

        monitor, stamps = replace(monitor, sign=SIGNS[self.direction]), stamps[is_last]
        is_listed = np.ones(len(stamps), bool)
        if has_calendar:
            is_listed = np.asarray(stamps != context.schema.stamps(*rows))
        own_stamps = Stamps.none().including(rows, stamps, is_listed)
        self._watch = Watch.begin(monitor, context.panel, own_stamps, has_calendar).trimmed()
        return self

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

    def _batch(self, X: pd.DataFrame | ndarray) -> tuple[Schema, Batch]:
        """The rows in order, and a schema that has their series. A log's ticks are provisional."""
        schema = self.forecaster_._context.schema
        has_stamps = not (isinstance(X, ndarray) and schema.keys is None)
        if has_stamps:
            frame, order = in_time_order(pd.DataFrame(X), self._date_format)
            index = frame.index
            frame = logs.on_calendar(frame, schema) if self._watch.has_calendar else counted(frame)
        else:
            frame = self._continuation(X)
            index, order = frame.index, np.arange(len(X))

        # The forecaster's checks take each stamp once, so its repeats are read in further turns.
        turns = frame.groupby(level=[*range(frame.index.nlevels)], observed=True).cumcount()
        values, places = np.empty(frame.shape), np.empty((2, len(frame)), np.int64)
        for _, part in sorted(turns.groupby(turns.to_numpy()).indices.items()):
            y = self.forecaster_._as_update(frame.iloc[part], None)[0]
            schema = schema.including(y.index)
            values[part], places[:, part] = y.to_numpy(), schema.locate(y.index, "X")
        batch = Batch(index, order, Rows(*places), values, has_stamps)
        if has_stamps and self._watch.has_calendar and absent_means_zero(schema, X):
            is_filled = is_filled_zero(X)[order]
            batch = batch.with_absent_zeros(schema, self._watch.monitor.history, is_filled)
        return schema, batch

    def _continuation(self, X: ndarray) -> pd.DataFrame:
        """An array follows the known rows, unless it begins with the fitted ones."""
        schema, (first, length, fingerprint) = self.forecaster_._context.schema, self._fitted
        if _fingerprint(X[:length]) != fingerprint:
            first = self._watch.monitor.history.stops[0]
        ticks = first + np.arange(len(X))
        columns = schema.columns if X.shape[1] == len(schema.columns) else None
        return pd.DataFrame(X, schema.index(0 * ticks, ticks), columns)

    def _scan(self, X: pd.DataFrame | ndarray) -> Scan:
        predictor, (schema, batch) = self.forecaster_._predictor, self._batch(X)
        watch, batch = self._watch.including(predictor, schema, batch)
        return Scan.of(predictor, schema, watch, batch, self.threshold_, self._min_steps())

    def _update(self, X: pd.DataFrame | ndarray, y: Any = None) -> Self:
        predictor, (schema, batch) = self.forecaster_._predictor, self._batch(X)
        watch, batch = self._watch.including(predictor, schema, batch)

        # The forecaster gets each series from its first changed row to its end.
        history, spans = watch.monitor.history, []
        for series, own in by_series(batch.rows.series):
            ticks = np.arange(batch.rows.ticks[own.start], history.stops[series])
            spans.append([np.full(len(ticks), series), ticks])
        rows = Rows(*np.hstack(spans))
        latest = pd.DataFrame(history.take(*rows)[0], schema.index(*rows), schema.columns)
        predictor = predictor.including(latest, None)
        # Its preparation stays as fitted, or a value that is later corrected would leave a trace.
        context = replace(predictor.trimmed().context, preparation=predictor.context.preparation)
        self.forecaster_._keep(replace(predictor, context=context))
        self._watch = watch.trimmed()
        return self

    def _transform_scores(self, X: pd.DataFrame | ndarray) -> pd.Series:
        return self._scan(X).scores().set_axis(pd.DataFrame(X).index)

    def _predict(self, X: pd.DataFrame | ndarray) -> pd.DataFrame:
        return pd.DataFrame({"ilocs": self._scan(X).flagged().astype(np.int64)})

    def _predict_scores(self, X: pd.DataFrame | ndarray) -> pd.Series:
        scan = self._scan(X)
        return scan.scores().iloc[scan.flagged()].reset_index(drop=True)

    def __getstate__(self) -> dict[str, Any]:
        attributes = dict(vars(self))
        if "_watch" in attributes:
            attributes |= attributes.pop("_watch").as_attributes()
        return saving.pack_detector(attributes)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        attributes = saving.unpack_detector(saved)
        if "_monitor" in attributes:
            attributes["_watch"] = Watch.taken_from(attributes)
        self.__dict__.update(attributes)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        first, second = (DiffGPTForecaster(**x) for x in DiffGPTForecaster.get_test_params())
        return [{"forecaster": first}, {"forecaster": second, "threshold": 5.0}]


def _fingerprint(values: pd.DataFrame | ndarray) -> str:
    return hashlib.sha256(np.asarray(values, np.float64).tobytes()).hexdigest()
