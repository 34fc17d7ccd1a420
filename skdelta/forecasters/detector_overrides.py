"""sktime's methods of a detector, mended where they fall short on ordinary tables."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sktime.detection.base import BaseDetector

from skdelta.frames.cleaning import is_flat
from skdelta.frames.exports import TableNote
from skdelta.frames.tables import is_blank, without_blanks


class DetectorOverrides(BaseDetector):
    def _check_X(self, X: Any) -> pd.DataFrame | np.ndarray:
        """sktime refuses stamps that are out of order, and would number an array from 0."""
        if isinstance(X, np.ndarray) and X.ndim in (1, 2) and X.size:
            return X.reshape(len(X), -1)
        if not is_flat(X):
            return super()._check_X(X)
        frame = without_blanks(pd.DataFrame(X))
        TableNote.of(X).attach(frame)
        return frame

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn what is usual from ``X``, which should be mostly normal, and set the threshold.

        Parameters
        ----------
        X : Series, DataFrame or array
            One series or a panel, with any number of columns.
        y : ignored

        Returns
        -------
        self

        Examples
        --------
        >>> DiffGPTDetector(threshold=12).fit(y).threshold_
        12
        """
        super().fit(X, y)
        del self._X, self._y  # sktime keeps all the data
        return self

    def update(self, X: Any, y: Any = None) -> Self:
        """Move the context on to the end of ``X``. The weights and the threshold stay.

        Parameters
        ----------
        X : Series, DataFrame or array
            Rows to watch. They usually follow the known ones.
        y : ignored

        Returns
        -------
        self

        Examples
        --------
        >>> detector.update(spiked).is_fitted
        True
        """
        self.check_is_fitted()
        return self._update(self._check_X(X))

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """``fit``, and label the fitted rows.

        Parameters
        ----------
        X : Series, DataFrame or array
            One series or a panel, with any number of columns.
        y : ignored

        Returns
        -------
        pandas.DataFrame
            ``labels`` of 1 for the flagged rows and 0 for the others, on the index of ``X``.

        Examples
        --------
        >>> DiffGPTDetector().fit_transform(y).index.equals(y.index)
        True
        """
        labels = self.fit(X, y).transform(X)
        return labels.set_axis(X.index) if is_flat(X) else labels

    def transform(self, X: Any) -> pd.DataFrame:
        """Label each row.

        Parameters
        ----------
        X : Series, DataFrame or array
            Rows to watch. They usually follow the known ones.

        Returns
        -------
        pandas.DataFrame
            ``labels`` of 1 for the flagged rows and 0 for the others, by position.

        Examples
        --------
        >>> detector.transform(spiked)["labels"].tolist()
        [0, 0, 1]
        """
        self.check_is_fitted()
        labels = np.zeros(len(X if is_flat(X) else self._check_X(X)), np.int64)
        labels[self.predict(X)["ilocs"]] = 1
        return pd.DataFrame({"labels": labels})

    def predict(self, X: Any) -> pd.DataFrame:
        """Find the flagged rows.

        Parameters
        ----------
        X : Series, DataFrame or array
            Rows to watch. They usually follow the known ones.

        Returns
        -------
        pandas.DataFrame
            ``ilocs``: their positions in ``X``, with its empty rows counted.

        Examples
        --------
        >>> detector.predict(spiked)["ilocs"].tolist()
        [2]
        """
        found = super().predict(X)
        if is_flat(X) and len(kept := np.flatnonzero(~is_blank(pd.DataFrame(X)))) < len(X):
            found["ilocs"] = kept[found["ilocs"]]
        return found

    def transform_scores(self, X: Any) -> Any:
        """Score each row. Those above ``threshold_`` are flagged, if they last ``min_duration``.

        Parameters
        ----------
        X : Series, DataFrame or array
            Rows to watch. They usually follow the known ones.

        Returns
        -------
        pandas.Series
            On the index of ``X``. About 3 is usual, and 15 rare. NaN where there is no value.

        Examples
        --------
        >>> int(detector.transform_scores(spiked).argmax())
        2
        """
        return super().transform_scores(X)

    def predict_points(self, X: Any) -> pd.DataFrame:
        """The same as ``predict``.

        Parameters
        ----------
        X : Series, DataFrame or array
            Rows to watch. They usually follow the known ones.

        Returns
        -------
        pandas.DataFrame
            ``ilocs``: their positions in ``X``, with its empty rows counted.

        Examples
        --------
        >>> detector.predict_points(spiked)["ilocs"].tolist()
        [2]
        """
        return self.predict(X)

    def predict_segments(self, X: Any) -> pd.DataFrame:
        """Find the runs of flagged rows.

        Parameters
        ----------
        X : Series, DataFrame or array
            Rows to watch. They usually follow the known ones.

        Returns
        -------
        pandas.DataFrame
            ``ilocs``: each run as an interval of positions; and ``labels`` of 1.

        Examples
        --------
        >>> str(detector.predict_segments(spiked)["ilocs"][0])
        '[2, 3)'
        """
        edges = np.flatnonzero(np.diff(self.transform(X)["labels"], prepend=0, append=0))
        runs = pd.IntervalIndex.from_arrays(edges[::2], edges[1::2], closed="left")
        return pd.DataFrame({"ilocs": runs, "labels": np.ones(len(runs), np.int64)})

    def update_predict(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Flag the rows of ``X``, and move on to its end.

        Parameters
        ----------
        X : Series, DataFrame or array
            Rows to watch. They usually follow the known ones.
        y : ignored

        Returns
        -------
        pandas.DataFrame
            As ``predict`` gives.

        Examples
        --------
        >>> detector.update_predict(spiked)["ilocs"].tolist()
        [2]
        """
        flagged = self.predict(X)
        self.update(X)
        return flagged
