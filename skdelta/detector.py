"""Detect incidents in monitored series, with ``DiffGPTDetector``.

This module reads the user's rows and holds the fitted state. The scores, the threshold and the
alerts are computed in ``anomaly/``, and the methods that sktime defines for every detector are in
``forecasters/detector_overrides.py``.
"""

import hashlib
from dataclasses import replace
from datetime import timedelta
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly.batches import Batch, in_time_order, with_row_numbers
from skdelta.anomaly.monitor import SIGNS, Monitor, by_series
from skdelta.anomaly.picture import plot_alerts
from skdelta.anomaly.scan import Scan
from skdelta.anomaly.stamps import Stamps
from skdelta.anomaly.state import DetectorState
from skdelta.anomaly.threshold import HELD_OUT, find_threshold
from skdelta.forecasters.detector_overrides import DetectorOverrides
from skdelta.forecasters.diff_gpt import DiffGPTForecaster
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames import logs
from skdelta.frames.arrivals import absent_means_zero
from skdelta.frames.exports import TableNote, is_filled_zero
from skdelta.frames.labels import Rows
from skdelta.frames.schema import Schema
from skdelta.frames.time_index import date_format_of
from skdelta.persistence import saving
from skdelta.persistence.pickling import PickledByPublicName
from skdelta.rules import Length, NonNegative, Rate, check


class DiffGPTDetector(PickledByPublicName, DetectorOverrides):
    """Find spikes, shifts, drifts, changes of noise, missing peaks and stuck values.

    Fit the detector to a history that is mostly normal. Then pass each batch of new rows to
    ``alerts``, to see its incidents, and to ``update``, to add it to the history.

    Each value gets a score, which grows with its distance from the series' recent past, its longer
    past and its earlier seasons. The score is higher if a ``DiffGPTForecaster`` also finds the
    value unlikely, and stays high while an incident lasts. A row's score is the highest over its
    columns, and is NaN if it has no value or no past. Rows above the threshold that lie close
    together form an episode, which is reported as one alert.

    Time stamps may repeat or be irregular. An array has none, and is taken to continue the series.

    Parameters
    ----------
    forecaster : DiffGPTForecaster, optional
        The model that judges how likely each value is. A clone of it is fitted, with the last fifth
        of the data held out. Its intervals, which the scores do not use, are left uncalibrated. By
        default the shipped weights are used as they are, with no training.
    contamination : float, optional
        Set the threshold so that at most this share of the fitted rows, and of their last fifth,
        lies above it. By default it is set for under one false alert in 2,000 steps.
    threshold : float, optional
        Flag scores above this value. It takes precedence over ``contamination``.
    random_state : int, optional
        The random seed. If given, it replaces that of ``forecaster``.
    min_duration : int, str or timedelta, default=1
        How long an episode must last to be flagged, as a number of steps or as a time such as
        "30min".
    direction : "both", "up" or "down", default="both"
        Whether to flag values on both sides of the expected value, only above it, or only below it.

    Attributes
    ----------
    forecaster_ : DiffGPTForecaster
        The fitted forecaster. Its ``anomaly_scores`` gives the negative log-likelihood of each
        value, column by column.
    threshold_ : float
        The score above which a row is flagged.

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
    _detector_state: DetectorState
    # The first tick, the length and a hash of the fitted data let an array of them be recognised.
    _fitted = 0, 0, ""
    # If the fitted dates were text, later ones are parsed in the same format.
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
        self.forecaster = forecaster
        self.random_state = random_state
        self.contamination = contamination
        self.threshold = threshold
        self.min_duration = min_duration
        self.direction = direction
        super().__init__()

    def alerts(self, X: Any) -> pd.DataFrame:
        """List the incidents in ``X``, with one row for each.

        An incident is an episode of high scores, or a stretch with no values in a series that
        usually has them. A series of a panel counts as having no values if it has no rows while the
        others go on.

        An incident that began in an earlier call is reported again in full, with its first
        ``start``. So the series' keys, ``column`` and ``start`` identify an alert across calls. The
        rows are not remembered; call ``update`` for that.

        Parameters
        ----------
        X : Series, DataFrame or array
            The rows to check. They usually follow those given to ``fit`` and ``update``.

        Returns
        -------
        pandas.DataFrame
            The series' keys and ``column`` say where the incident is, and ``start``, ``end`` and
            ``peak`` say when. ``value``, ``expected`` and ``score`` describe its peak. For a
            stretch with no values, ``value`` is NaN.

        Examples
        --------
        >>> detector.alerts(spiked)["value"].tolist()
        [5000.0]
        """
        self.check_is_fitted()
        return self._scan(self._check_X(X)).alerts()

    def plot(self, X: Any, series: Any = None, ax: Any = None) -> Any:
        """Plot the rows of ``X``, with the band in which they were expected and their alerts.

        Parameters
        ----------
        X : Series, DataFrame or array
            The rows to check. They usually follow those given to ``fit`` and ``update``.
        series : key or list of keys, optional
            The series of a panel to draw. By default, the first nine are drawn.
        ax : matplotlib Axes, or several, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib Axes, or an array of them
            The axes that were drawn on, one for each series and column.

        Examples
        --------
        >>> detector.plot(spiked).figure.savefig("alerts.png")
        """
        self.check_is_fitted()
        scan = self._scan(self._check_X(X))
        return plot_alerts(scan, scan.alerts(), series, ax)

    def _fit(self, X: pd.DataFrame | ndarray, y: Any = None) -> Self:
        """Fit the forecaster, set the threshold from the fitted rows, and begin the state."""
        check("forecaster", self.forecaster, DiffGPTForecaster | None)
        check("contamination", self.contamination, Rate | None)
        check("threshold", self.threshold, NonNegative | None)
        check("direction", self.direction, Literal["both", "up", "down"])
        forecaster = self._unfitted_forecaster()

        # The forecaster needs a regular index with no repeats. If the stamps keep to no calendar,
        # the rows are numbered instead. Of rows with the same stamp, the last is kept.
        frame = logs.in_time_order(pd.DataFrame(X), None)[0]
        stamps = frame.index.get_level_values(-1)
        has_calendar = logs.has_calendar(frame)
        if not has_calendar:
            frame = with_row_numbers(frame)
        is_last = ~frame.index.duplicated("last")
        frame = frame[is_last]
        stamps = stamps[is_last]
        TableNote.of(X).attach(frame)

        forecaster.fit(frame)
        frame = forecaster._as_update(frame, None)[0]
        self.forecaster_ = forecaster
        self._date_format = date_format_of(pd.DataFrame(X).index)
        # This checks ``min_duration``, which needs the fitted time step.
        self._min_steps()

        # The forecaster may have dropped rows, such as the zeros before a series' first event, so
        # all the rows are added to its state again.
        state = forecaster._predictor.including(frame, None).series_state
        rows = state.schema.locate(frame.index, "X")
        self._fitted = int(rows.ticks[0]), len(X), _fingerprint(frame)
        monitor, self.threshold_ = self._fit_monitor(state, rows)

        is_stored = np.ones(len(stamps), bool)
        if has_calendar:
            is_stored = np.asarray(stamps != state.schema.stamps(*rows))
        stored_stamps = Stamps.none().including(rows, stamps, is_stored)
        self._detector_state = DetectorState.begin(
            monitor, state.panel, stored_stamps, has_calendar
        ).trimmed()
        return self

    def _unfitted_forecaster(self) -> DiffGPTForecaster:
        """Return a clone of the user's forecaster, or the default one, set up for scoring."""
        if self.forecaster is None:
            # Fine-tuning would be most of the cost, and the scores are no better for it.
            forecaster = DiffGPTForecaster(max_steps=0)
        else:
            forecaster = self.forecaster.clone()
        if self.random_state is not None:
            forecaster.set_params(random_state=self.random_state)
        # The network finds the rows that it trained on too likely, so a part is held out.
        forecaster.set_params(validation_size=HELD_OUT, refit=False, calibrate=False)
        return forecaster

    def _fit_monitor(self, state: SeriesState, rows: Rows) -> tuple[Monitor, float]:
        """Score the fitted rows. Return the monitor that holds them, and the threshold."""
        # The default threshold is read from the spread of the scores. One-sided scores vary more
        # and would raise it, so it is set on two-sided scores.
        direction = "both" if self.contamination is None else self.direction
        model = self.forecaster_._model
        reading, monitor = Monitor.begin(model, state, direction).score(model, state, rows)
        scores = np.fmax.reduce(reading.scores, axis=1)
        if np.isnan(scores).all():
            raise ValueError("No point of X has the context to be scored. Fit on more data.")
        threshold = find_threshold(scores, rows.series, self.threshold, self.contamination)
        return replace(monitor, sign=SIGNS[self.direction]), threshold

    def _min_steps(self) -> int:
        """Check ``min_duration``, and return it as a number of steps."""
        if not isinstance(self.min_duration, str | timedelta | np.timedelta64):
            check("min_duration", self.min_duration, Length)
            return self.min_duration
        try:
            step = self.forecaster_._series_state.schema.grid.spacing
            return max(int(np.ceil(pd.Timedelta(self.min_duration) / step)), 1)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "min_duration must be a number of steps or, if X has dates at a regular step, a "
                f"time such as '30min'; got {self.min_duration!r}."
            ) from error

    def _batch(self, X: pd.DataFrame | ndarray) -> tuple[Schema, Batch]:
        """Read the user's rows. Return a schema that includes their series, and the sorted batch.

        In a log the ticks are provisional, until ``DetectorState.including`` puts the rows among
        the known ones.
        """
        schema = self.forecaster_._series_state.schema
        has_calendar = self._detector_state.has_calendar
        has_stamps = not (isinstance(X, ndarray) and schema.keys is None)
        if has_stamps:
            frame, positions = in_time_order(pd.DataFrame(X), self._date_format)
            index = frame.index
            frame = logs.on_calendar(frame, schema) if has_calendar else with_row_numbers(frame)
        else:
            frame = self._with_continued_index(X)
            index = frame.index
            positions = np.arange(len(X))

        schema, rows, values = self._locate(frame, schema)
        batch = Batch(index, positions, rows, values, has_stamps)
        if has_stamps and has_calendar and absent_means_zero(schema, X):
            is_filled = is_filled_zero(X)[positions]
            batch = batch.with_absent_zeros(schema, self._detector_state.monitor.history, is_filled)
        return schema, batch

    def _locate(self, frame: pd.DataFrame, schema: Schema) -> tuple[Schema, Rows, ndarray]:
        """Check a sorted frame as the forecaster checks an update, and find its series and ticks.

        Return the schema with any new series, the rows' coordinates, and their values (rows, D).
        """
        # The forecaster's checks take each stamp once, so repeats are read in further passes.
        all_levels = list(range(frame.index.nlevels))
        repeat_numbers = frame.groupby(level=all_levels, observed=True).cumcount().to_numpy()
        values = np.empty(frame.shape)
        coordinates = np.empty((2, len(frame)), np.int64)
        for repeat_number in np.unique(repeat_numbers):
            part = np.flatnonzero(repeat_numbers == repeat_number)
            checked = self.forecaster_._as_update(frame.iloc[part], None)[0]
            schema = schema.including(checked.index)
            values[part] = checked.to_numpy()
            coordinates[:, part] = schema.locate(checked.index, "X")
        return schema, Rows(*coordinates), values

    def _with_continued_index(self, X: ndarray) -> pd.DataFrame:
        """Give an array the times that follow the known rows.

        An array that begins with the fitted values gets the times of the fitted rows instead.
        """
        schema = self.forecaster_._series_state.schema
        first_tick, n_fitted, fingerprint = self._fitted
        if _fingerprint(X[:n_fitted]) != fingerprint:
            first_tick = self._detector_state.monitor.history.stops[0]
        ticks = first_tick + np.arange(len(X))
        columns = schema.columns if X.shape[1] == len(schema.columns) else None
        return pd.DataFrame(X, schema.index(np.zeros_like(ticks), ticks), columns)

    def _scan(self, X: pd.DataFrame | ndarray) -> Scan:
        """Score the rows against a copy of the state that includes them. Nothing is kept."""
        predictor = self.forecaster_._predictor
        schema, batch = self._batch(X)
        detector_state, batch = self._detector_state.including(predictor, schema, batch)
        return Scan.of(predictor, schema, detector_state, batch, self.threshold_, self._min_steps())

    def _update(self, X: pd.DataFrame | ndarray, y: Any = None) -> Self:
        """Add the rows to the detector's state, and keep the forecaster's history in step."""
        predictor = self.forecaster_._predictor
        schema, batch = self._batch(X)
        detector_state, batch = self._detector_state.including(predictor, schema, batch)

        # The forecaster gets each series from its first changed row to its end.
        history = detector_state.monitor.history
        spans = []
        for series, batch_rows in by_series(batch.rows.series):
            ticks = np.arange(batch.rows.ticks[batch_rows.start], history.stops[series])
            spans.append([np.full(len(ticks), series), ticks])
        rows = Rows(*np.hstack(spans))
        latest = pd.DataFrame(history.take(*rows)[0], schema.index(*rows), schema.columns)
        predictor = predictor.including(latest, None)

        # Its preparation stays as fitted, or a value that is later corrected would leave a trace.
        state = replace(
            predictor.trimmed().series_state, preparation=predictor.series_state.preparation
        )
        self.forecaster_._store_fitted_state(replace(predictor, series_state=state))
        self._detector_state = detector_state.trimmed()
        return self

    def _transform_scores(self, X: pd.DataFrame | ndarray) -> pd.Series:
        return self._scan(X).scores().set_axis(pd.DataFrame(X).index)

    def _predict(self, X: pd.DataFrame | ndarray) -> pd.DataFrame:
        return pd.DataFrame({"ilocs": self._scan(X).flagged().astype(np.int64)})

    def _predict_scores(self, X: pd.DataFrame | ndarray) -> pd.Series:
        scan = self._scan(X)
        return scan.scores().iloc[scan.flagged()].reset_index(drop=True)

    def __getstate__(self) -> dict[str, Any]:
        # In the saved format, the fields of ``DetectorState`` are attributes of the detector.
        attributes = dict(vars(self))
        if "_detector_state" in attributes:
            attributes |= attributes.pop("_detector_state").as_attributes()
        return saving.pack_detector(attributes)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        attributes = saving.unpack_detector(saved)
        if "_monitor" in attributes:
            attributes["_detector_state"] = DetectorState.pop_from(attributes)
        self.__dict__.update(attributes)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return the parameter sets with which sktime's checks build the detector."""
        first, second = (
            DiffGPTForecaster(**parameters) for parameters in DiffGPTForecaster.get_test_params()
        )
        return [{"forecaster": first}, {"forecaster": second, "threshold": 5.0}]


def _fingerprint(values: pd.DataFrame | ndarray) -> str:
    """Return a hash of the values, which is the same for a frame and for its array."""
    return hashlib.sha256(np.asarray(values, np.float64).tobytes()).hexdigest()
