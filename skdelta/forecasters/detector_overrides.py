"""Override the public methods of sktime's detectors, so that they work on ordinary tables.

The overrides accept time stamps that are out of order, skip empty rows while keeping the user's row
positions, and do not keep a copy of the data. They also carry the docstrings that the reference
shows for ``DiffGPTDetector``.
"""

from typing import Any, Self

import numpy as np
import pandas as pd
from sktime.detection.base import BaseDetector

from skdelta.frames.cleaning import is_flat
from skdelta.frames.exports import TableNote
from skdelta.frames.spreadsheets import is_blank, without_blanks


class DetectorOverrides(BaseDetector):
    """The sktime methods of ``DiffGPTDetector``, which implements the private ones they call."""

    def _check_X(self, X: Any) -> pd.DataFrame | np.ndarray:
        """Return the input as a 2-D array, or as a frame without its empty rows and columns.

        sktime's own check refuses stamps that are out of order, and would number the rows of an
        array from 0, although an array continues the series.
        """
        if isinstance(X, np.ndarray) and X.ndim in (1, 2) and X.size:
            return X.reshape(len(X), -1)
        if not is_flat(X):
            return super()._check_X(X)
        frame = without_blanks(pd.DataFrame(X))
        TableNote.of(X).attach(frame)
        return frame

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn what is usual for each series, and set the threshold.

        The data should be mostly normal, though a few incidents among them do little harm.

        Parameters
        ----------
        X : Series, DataFrame or array
            The history of one series or of a panel, with any number of columns.
        y : ignored
            The detector needs no labels.

        Returns
        -------
        self
            This detector.

        Examples
        --------
        >>> DiffGPTDetector(threshold=12).fit(y).threshold_
        12
        """
        super().fit(X, y)
        # sktime keeps a copy of all the data, which the detector does not need.
        del self._X, self._y
        return self

    def update(self, X: Any, y: Any = None) -> Self:
        """Add rows to the history against which later rows are scored.

        A row whose time is already known replaces the old one. The network's weights and the
        threshold do not change.

        Parameters
        ----------
        X : Series, DataFrame or array
            New rows, or corrections of known ones.
        y : ignored
            The detector needs no labels.

        Returns
        -------
        self
            This detector.

        Examples
        --------
        >>> detector.update(spiked).is_fitted
        True
        """
        self.check_is_fitted()
        return self._update(self._check_X(X))

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Fit the detector to ``X``, and label each of its rows as anomalous or not.

        Parameters
        ----------
        X : Series, DataFrame or array
            The history of one series or of a panel, with any number of columns.
        y : ignored
            The detector needs no labels.

        Returns
        -------
        pandas.DataFrame
            The column ``labels`` is 1 for a flagged row and 0 for any other. The index is that of
            ``X``.

        Examples
        --------
        >>> DiffGPTDetector().fit_transform(y).index.equals(y.index)
        True
        """
        labels = self.fit(X, y).transform(X)
        return labels.set_axis(X.index) if is_flat(X) else labels

    def transform(self, X: Any) -> pd.DataFrame:
        """Label each row as anomalous or not.

        Parameters
        ----------
        X : Series, DataFrame or array
            The rows to check. They usually follow those given to ``fit`` and ``update``.

        Returns
        -------
        pandas.DataFrame
            The column ``labels`` is 1 for a flagged row and 0 for any other. The index counts the
            rows of ``X`` from 0.

        Examples
        --------
        >>> detector.transform(spiked)["labels"].tolist()
        [0, 0, 1]
        """
        self.check_is_fitted()
        n_rows = len(X) if is_flat(X) else len(self._check_X(X))
        labels = np.zeros(n_rows, np.int64)
        labels[self.predict(X)["ilocs"]] = 1
        return pd.DataFrame({"labels": labels})

    def predict(self, X: Any) -> pd.DataFrame:
        """Find the positions of the anomalous rows.

        A row is flagged if its score is above ``threshold_``, in an episode that lasts at least
        ``min_duration``. The rows are not remembered; call ``update`` for that.

        Parameters
        ----------
        X : Series, DataFrame or array
            The rows to check. They usually follow those given to ``fit`` and ``update``.

        Returns
        -------
        pandas.DataFrame
            The column ``ilocs`` holds the positions of the flagged rows, for use with ``X.iloc``.

        Examples
        --------
        >>> detector.predict(spiked)["ilocs"].tolist()
        [2]
        """
        flagged = super().predict(X)
        if is_flat(X):
            # Empty rows were dropped before scoring, so positions are mapped back to those in X.
            kept_positions = np.flatnonzero(~is_blank(pd.DataFrame(X)))
            if len(kept_positions) < len(X):
                flagged["ilocs"] = kept_positions[flagged["ilocs"]]
        return flagged

    def transform_scores(self, X: Any) -> Any:
        """Score how anomalous each row is.

        Rows with a score above ``threshold_`` are flagged, if their episode lasts ``min_duration``.

        Parameters
        ----------
        X : Series, DataFrame or array
            The rows to check. They usually follow those given to ``fit`` and ``update``.

        Returns
        -------
        pandas.Series
            The scores, on the index of ``X``. A score of about 3 is usual, and one of 15 is rare.
            A row with no value has the score NaN.

        Examples
        --------
        >>> int(detector.transform_scores(spiked).argmax())
        2
        """
        return super().transform_scores(X)

    def predict_points(self, X: Any) -> pd.DataFrame:
        """Find the positions of the anomalous rows, exactly as ``predict`` does.

        Parameters
        ----------
        X : Series, DataFrame or array
            The rows to check. They usually follow those given to ``fit`` and ``update``.

        Returns
        -------
        pandas.DataFrame
            The column ``ilocs`` holds the positions of the flagged rows, for use with ``X.iloc``.

        Examples
        --------
        >>> detector.predict_points(spiked)["ilocs"].tolist()
        [2]
        """
        return self.predict(X)

    def predict_segments(self, X: Any) -> pd.DataFrame:
        """Find the runs of consecutive anomalous rows.

        Parameters
        ----------
        X : Series, DataFrame or array
            The rows to check. They usually follow those given to ``fit`` and ``update``.

        Returns
        -------
        pandas.DataFrame
            There is one row for each run. The column ``ilocs`` holds its positions in ``X``, as an
            interval that leaves out its right end, and ``labels`` is always 1.

        Examples
        --------
        >>> str(detector.predict_segments(spiked)["ilocs"][0])
        '[2, 3)'
        """
        labels = self.transform(X)["labels"]
        # The label changes at the start of each run, and again just after its end.
        edges = np.flatnonzero(np.diff(labels, prepend=0, append=0))
        runs = pd.IntervalIndex.from_arrays(edges[::2], edges[1::2], closed="left")
        return pd.DataFrame({"ilocs": runs, "labels": np.ones(len(runs), np.int64)})

    def update_predict(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Find the anomalous rows of ``X``, and then add all its rows to the history.

        Parameters
        ----------
        X : Series, DataFrame or array
            The rows to check. They usually follow those given to ``fit`` and ``update``.
        y : ignored
            The detector needs no labels.

        Returns
        -------
        pandas.DataFrame
            The column ``ilocs`` holds the positions of the flagged rows, for use with ``X.iloc``.

        Examples
        --------
        >>> detector.update_predict(spiked)["ilocs"].tolist()
        [2]
        """
        flagged = self.predict(X)
        self.update(X)
        return flagged
