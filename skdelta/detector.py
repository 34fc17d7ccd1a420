"""DiffGPTDetector: anomalies as the points that a DiffGPT finds unlikely."""

import hashlib
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.anomaly.likelihood import token_nll_by_horizon
from skdelta.anomaly.monitor import Monitor
from skdelta.engine.predictor import Predictor
from skdelta.forecasters.diff_gpt import DiffGPTForecaster
from skdelta.forecasters.sktime_overrides import DetectorOverrides
from skdelta.frames import logs
from skdelta.frames.schema import Rows
from skdelta.frames.time_index import date_format_of, series_codes
from skdelta.persistence.legacy.migration import upgraded_detector
from skdelta.persistence.pickling import PickledByPublicName
from skdelta.persistence.serialization import (
    FORMAT_VERSION,
    FRAME_RECORDS,
    check_format,
    from_plain,
    to_plain,
)
from skdelta.rules import NonNegative, Rate, check

_HELD_OUT = 0.2
_ROUNDING = 1e-4  # nats by which a score may differ in another batch
_RECORDS = FRAME_RECORDS | {"monitor": Monitor}


class DiffGPTDetector(PickledByPublicName, DetectorOverrides):
    """Flag the points that a ``DiffGPTForecaster`` finds unlikely, and shifts that last.

    A point's score, in nats, is the largest over its columns of its negative log-likelihood and
    of how far it has strayed from the series' usual level and season. It is NaN where there is no
    value or no context. Stamps may repeat or be irregular, and an array continues the series.

    Parameters
    ----------
    forecaster : DiffGPTForecaster, optional
        Cloned and fitted, with the last fifth of the data held out. Its intervals, which the
        scores do not use, are left uncalibrated. Defaults if None.
    contamination : float, default=0.01
        The most, as a share, of the fitted or of the held-out points that score above the
        threshold.
    threshold : float, optional
        Flag scores above this instead.
    random_state : int, optional
        Replaces the forecaster's, if given.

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
    _monitor: Monitor | None = None  # files of formats 1 and 2 have none, and score as they did
    _ends: dict | None = None  # see ``logs.numbered``, if the stamps keep to no calendar
    _fitted = 0, 0, ""  # first tick, length and fingerprint, by which an array is known again
    _date_format: str | None = None

    def __init__(
        self,
        forecaster: DiffGPTForecaster | None = None,
        contamination: float = 0.01,
        threshold: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.forecaster, self.random_state = forecaster, random_state
        self.contamination, self.threshold = contamination, threshold
        super().__init__()

    def _fit(self, X: pd.DataFrame | ndarray, y: Any = None) -> Self:
        check("forecaster", self.forecaster, DiffGPTForecaster | None)
        check("contamination", self.contamination, Rate)
        check("threshold", self.threshold, NonNegative | None)
        forecaster = DiffGPTForecaster() if self.forecaster is None else self.forecaster.clone()
        if self.random_state is not None:
            forecaster.set_params(random_state=self.random_state)
        # The network knows what it trained on too well, so a part is kept from it.
        forecaster.set_params(validation_size=_HELD_OUT, refit=False, calibrate=False)

        frame, ends = logs.in_time_order(pd.DataFrame(X), None)[0], None
        if not logs.has_calendar(frame):
            frame, ends = logs.numbered(frame, {})
        frame = forecaster.fit(once := frame[~frame.index.duplicated("last")])._as_update(
            once, None
        )[0]
        context = forecaster._context.whole()
        rows = context.schema.locate(frame.index, "X")
        scores, monitor = Monitor.begin(forecaster._model, context, rows)
        if np.isnan(scores).all():
            raise ValueError("No point of X has the context to be scored. Fit on more data.")

        self.forecaster_, self._monitor, self._ends = forecaster, monitor, ends
        self._date_format = date_format_of(pd.DataFrame(X).index)
        self._fitted = int(rows.ticks[0]), len(X), _fingerprint(frame)
        if len(frame) < len(X):  # the rows that share a stamp count too
            scores, rows = (
                self._read(X)[0][:, None],
                Rows(series_codes(pd.DataFrame(X).index), rows.ticks),
            )
        self.threshold_ = self.threshold
        if self.threshold is None:
            self.threshold_ = self._find_threshold(np.fmax.reduce(scores, axis=1), rows.series)
        return self

    def _find_threshold(self, scores: ndarray, series: ndarray) -> float:
        by_series = pd.Series(scores).groupby(series)
        held_out = by_series.cumcount(ascending=False) < _HELD_OUT * by_series.transform("size")
        parts = pd.Series(scores), pd.Series(scores[held_out])
        highest = np.nanmax([x.quantile(1 - self.contamination, "higher") for x in parts])
        return float(highest) + _ROUNDING

    def _read(
        self, X: pd.DataFrame | ndarray
    ) -> tuple[ndarray, Predictor, Monitor | None, dict | None]:
        """A score for each row in the order given, and the state that would follow them."""
        predictor, monitor = self.forecaster_._predictor, self._monitor
        frame, order, ends = self._placed(X)
        scores = np.empty(len(frame))
        for run in logs.runs(frame.index):
            y = self.forecaster_._as_update(frame.iloc[run], None)[0]
            predictor = predictor.including(y, None)
            model, context = predictor.model, predictor.context
            rows = context.schema.locate(y.index, "X")
            if monitor is None:
                found = token_nll_by_horizon(model, context, rows)
            else:
                found, monitor = monitor.read(model, context, rows)
            scores[order[run]] = np.fmax.reduce(np.where(y.isna(), np.nan, found), axis=1)
            predictor = predictor.trimmed()
        return scores, predictor, monitor, ends

    def _placed(self, X: pd.DataFrame | ndarray) -> tuple[pd.DataFrame, ndarray, dict | None]:
        """On the forecaster's time index and in its order, and where each row came from."""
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
            return frame, np.arange(len(X)), ends
        frame, order = logs.in_time_order(pd.DataFrame(X), self._date_format)
        if self._ends is None:
            return logs.on_calendar(frame, schema), order, None
        frame, ends = logs.numbered(frame, self._ends)
        return frame, order, ends

    def _update(self, X: pd.DataFrame | ndarray, y: Any = None) -> Self:
        _, predictor, self._monitor, self._ends = self._read(X)
        self.forecaster_._keep(predictor)
        return self

    def _transform_scores(self, X: pd.DataFrame | ndarray) -> pd.Series:
        return pd.Series(self._read(X)[0], pd.DataFrame(X).index, name="scores")

    def _predict(self, X: pd.DataFrame | ndarray) -> pd.DataFrame:
        return pd.DataFrame({"ilocs": np.flatnonzero(self._transform_scores(X) > self.threshold_)})

    def _predict_scores(self, X: pd.DataFrame | ndarray) -> pd.Series:
        scores = self._transform_scores(X)
        return scores[scores > self.threshold_].reset_index(drop=True)

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "attributes": to_plain(vars(self), _RECORDS)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        check_format(saved)
        self.__dict__.update(from_plain(upgraded_detector(saved)["attributes"], _RECORDS))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        first, second = (DiffGPTForecaster(**x) for x in DiffGPTForecaster.get_test_params())
        return [{"forecaster": first}, {"forecaster": second, "threshold": 5.0}]


def _fingerprint(values: pd.DataFrame | ndarray) -> str:
    return hashlib.sha256(np.asarray(values, np.float64).tobytes()).hexdigest()
