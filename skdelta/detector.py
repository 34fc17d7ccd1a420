"""DiffGPTDetector: anomalies as the points that surprise a DiffGPT."""

import math
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sktime.detection.base import BaseDetector

from skdelta.engine.serialization import FORMAT_VERSION, check_format, from_plain, to_plain
from skdelta.forecasters.diff_gpt import DiffGPTForecaster
from skdelta.frames.time_index import series_codes
from skdelta.rules import NonNegative, Rate, check

_HELD_OUT = 0.2


class DiffGPTDetector(BaseDetector):
    """Flag the points whose tokens a ``DiffGPTForecaster`` finds least likely.

    A point's score is the largest surprise among its columns, in nats, and NaN where it has no
    value or no context.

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
        Its ``anomaly_scores`` gives the score of each column.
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
        "capability:random_state": True,
        "property:randomness": "derandomized",
    }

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

    def _fit(self, X: pd.DataFrame, y: Any = None) -> Self:
        check("forecaster", self.forecaster, DiffGPTForecaster | None)
        check("contamination", self.contamination, Rate)
        check("threshold", self.threshold, NonNegative | None)
        forecaster = DiffGPTForecaster() if self.forecaster is None else self.forecaster.clone()
        if self.random_state is not None:
            forecaster.set_params(random_state=self.random_state)
        # The network knows what it trained on too well, so a part is kept from it.
        forecaster.set_params(validation_size=_HELD_OUT, refit=False, calibrate=False)
        self.forecaster_ = forecaster.fit(X)
        self.threshold_ = self._find_threshold(X) if self.threshold is None else self.threshold
        return self

    def _find_threshold(self, X: pd.DataFrame) -> float:
        scores = self._transform_scores(X)
        if scores.isna().all():
            raise ValueError("No point of X has the context to be scored. Fit on more data.")
        held_out = scores.groupby(series_codes(scores.index)).apply(
            lambda series: series.tail(math.ceil(_HELD_OUT * len(series)))
        )
        return float(np.nanmax([x.quantile(1 - self.contamination) for x in (scores, held_out)]))

    def _update(self, X: pd.DataFrame, y: Any = None) -> Self:
        self.forecaster_.update(X, update_params=False)
        return self

    def _transform_scores(self, X: pd.DataFrame) -> pd.Series:
        return self.forecaster_.anomaly_scores(X).max(axis=1).rename("scores")

    def _predict(self, X: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({"ilocs": np.flatnonzero(self._transform_scores(X) > self.threshold_)})

    def _predict_scores(self, X: pd.DataFrame) -> pd.Series:
        scores = self._transform_scores(X)
        return scores[scores > self.threshold_].reset_index(drop=True)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train on ``X``, which should be mostly normal."""
        super().fit(X, y)
        del self._X, self._y  # sktime keeps all the data, but the forecaster has what is needed
        return self

    def update(self, X: Any, y: Any = None) -> Self:
        """Move the context on to the end of ``X``. The weights and the threshold stay."""
        self.check_is_fitted()
        return self._update(self._check_X(X))

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "attributes": to_plain(vars(self))}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        check_format(saved)
        self.__dict__.update(from_plain(saved["attributes"]))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        first, second = (DiffGPTForecaster(**x) for x in DiffGPTForecaster.get_test_params())
        return [{"forecaster": first}, {"forecaster": second, "threshold": 5.0}]
