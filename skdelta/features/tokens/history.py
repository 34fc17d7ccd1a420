"""Keep the rows that a tokenizer has seen, and encode or decode other rows as their continuation.

A token is a change, so it depends on the rows before it, and holds no level. Both directions
therefore begin by finding where the input belongs among the known rows: by its time index
(``placement``), or by its contents if it has none (``undated``). The known rows that lead up to it
are put in front, the whole series is encoded or decoded, and the input's rows are picked out again.
Decoding from known rows in this way is called anchoring the tokens.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.features.tokens.codec import Codec
from skdelta.features.tokens.placement import Placed, as_one_series
from skdelta.features.tokens.undated import find_known_rows
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema
from skdelta.frames.time_index import tidy_index

# A batch of at most this many times the rows that start a series is taken for part of a stream.
_SHORT_BATCH = 10
# Inverting a later step of a pipeline may leave tokens this far from whole numbers.
_TOKEN_TOLERANCE = 1e-3
_HOW_TO_CONTINUE = (
    "To continue the series, call update(rows) and then transform(rows) for each delivery, in "
    "order. A time index must go on from the known one. For a separate series, use encode."
)
_REMEDY = "For other data, use encode and decode, which carry the start values."


@dataclass(frozen=True, eq=False)
class History:
    """The rows that a tokenizer has been fitted to or updated with.

    The methods take every input as a frame. ``has_index`` is false if the user passed an array, in
    which case the frame's index means nothing.
    """

    schema: Schema | None  # The time grid and the series' labels, or None if there were no times.
    panel: Panel  # The known values.
    n_updated: int = 0  # The number of rows that came with the latest update.

    def encode(self, frame: pd.DataFrame, has_index: bool, codec: Codec) -> ndarray:
        """Return the tokens (rows, D) that the frame's rows have after the known rows."""
        if not codec.n_start_rows:
            # At order 0, a token does not depend on any other row.
            return codec.encode(as_one_series(frame))
        if self._is_placed_by_contents(frame, has_index):
            placed = self._place_undated_values(frame, codec)
        else:
            placed = self._place_by_index(frame, has_index)

        if placed is None:
            separate = Placed.on_own_grid(frame, has_index)
            _check_not_lone(separate.panel)
            return codec.encode(separate.panel)[separate.rows]

        self._check_no_gap(placed, codec)
        joined, rows = self._with_leading_rows(placed)
        if joined.lengths.max() == 1 and not self._is_known(placed):
            _check_not_lone(joined)
        return codec.encode(joined)[rows]

    def decode(self, tokens: pd.DataFrame, has_index: bool, codec: Codec) -> ndarray:
        """Return the values (rows, D) of tokens that are those of known rows, or follow them."""
        tokens = tokens.mask((tokens - tokens.round()).abs() < _TOKEN_TOLERANCE, tokens.round())
        if not codec.n_start_rows:
            return codec.decode(as_one_series(tokens), np.full(tokens.shape, np.nan))
        if self._is_placed_by_contents(tokens, has_index):
            placed: Placed | None = self._place_undated_tokens(tokens, codec)
        else:
            placed = self._place_by_index(tokens, has_index)

        if placed is None or not self._connects(placed).all():
            raise ValueError(
                "The tokens cannot be anchored: they neither lie in the known rows nor follow "
                f"them without a gap. Forecast every step from 1 on, or call update. {_REMEDY}"
            )
        return self._decode_placed(tokens, placed, codec)

    def _decode_placed(self, tokens: pd.DataFrame, placed: Placed, codec: Codec) -> ndarray:
        """Decode the known rows' own tokens together with these, and return these rows' values."""
        known_starts = self.panel.starts[placed.series]
        known_stops = self.panel.stops[placed.series]
        stops = np.maximum(known_stops, placed.panel.stops)
        extended = self.panel.select(placed.series).crop(known_starts, stops)
        rows = extended.rows(*placed.panel.coordinates())[0][placed.rows]
        series, ticks = extended.coordinates()
        is_new = ticks >= known_stops[series]
        all_tokens = codec.encode(extended, warn=False).astype(float)

        if is_new.sum() > is_new[rows].sum() or tokens.isna().any(axis=None):
            raise ValueError(
                "The tokens cannot be anchored: there are gaps in their steps, and each value is "
                "the sum of all steps before it. Forecast every step from 1 on, then select."
            )
        differs = all_tokens[rows] != tokens.to_numpy()
        if differs[~is_new[rows]].any():
            raise ValueError(
                f"The tokens cannot be anchored: they are not those of the known rows. {_REMEDY}"
            )
        all_tokens[rows] = tokens.to_numpy()
        return codec.decode(replace(extended, values=all_tokens), codec.starts(extended))[rows]

    def including(self, frame: pd.DataFrame, has_index: bool, rewinds: bool) -> "History":
        """Return a copy with new rows added and corrected ones replaced. Undated rows come last.

        If it ``rewinds``, as a backtest does, each of the frame's series ends where it ends in the
        frame, and its later known rows are dropped.
        """
        schema = None
        if self.schema is not None and has_index:
            schema = self.schema.including(tidy_index(frame, "X").index)
        elif self.panel.n_series > 1:
            raise ValueError("The fitted data are a panel, so update needs a frame with its index.")
        placed = Placed.on(schema, frame, first_tick=int(self.panel.stops[0]))
        starts, stops = self._spans_including(placed, rewinds)
        if schema is not None:
            schema.check_size(stops - starts, len(frame) + len(self.panel.values))

        panel = Panel.blank(starts, stops, frame.shape[1], 0)
        known_rows, is_kept = panel.rows(*self.panel.coordinates())
        panel.values[known_rows[is_kept]] = self.panel.values[is_kept]
        panel.values[panel.rows(*placed.coordinates)[0]] = frame.to_numpy()
        return History(self.schema if schema is None else schema, panel, len(frame))

    def _spans_including(self, placed: Placed, rewinds: bool) -> tuple[ndarray, ndarray]:
        """Return the first tick (S,) and the stop (S,) of each series once these rows are added."""
        n_new_series = max(placed.series.max() + 1 - self.panel.n_series, 0)
        starts = np.append(self.panel.starts, np.full(n_new_series, np.iinfo(np.int64).max))
        stops = np.append(self.panel.stops, np.full(n_new_series, np.iinfo(np.int64).min))
        starts[placed.series] = np.minimum(starts[placed.series], placed.panel.starts)
        latest = np.maximum(stops[placed.series], placed.panel.stops)
        stops[placed.series] = placed.panel.stops if rewinds else latest
        return starts, stops

    def _is_placed_by_contents(self, frame: pd.DataFrame, has_index: bool) -> bool:
        """Say whether the frame is of the only known series, with no time to place it by."""
        is_undated = self.schema is None or not has_index
        return is_undated and self.panel.n_series == 1 and frame.index.nlevels == 1

    def _place_undated_values(self, frame: pd.DataFrame, codec: Codec) -> Placed | None:
        """Place values among the known rows or just after them. None means a separate series."""
        known = self.panel.values
        values = frame.to_numpy()
        position = find_known_rows(known, values, self.n_updated)
        # A lone row is not placed, since it may as well be the second of a stream as the first.
        if position is None and len(values) > 1 and codec.may_follow(known, values):
            position = len(known)
        if position is None:
            return None
        return Placed.on(None, frame, int(self.panel.starts[0]) + position)

    def _place_undated_tokens(self, tokens: pd.DataFrame, codec: Codec) -> Placed:
        """Place tokens among those of the known rows, or else just after them."""
        known = codec.encode(self.panel, warn=False)
        position = find_known_rows(known, tokens.to_numpy(), self.n_updated)
        if position is None and codec.starts_a_series(as_one_series(tokens)):
            raise ValueError(
                "The tokens cannot be anchored: they have no time index, and begin with no change, "
                "as a separate series does. If their rows follow the known ones, pass those rows "
                f"to the tokenizer's update first. {_REMEDY}"
            )
        position = len(known) if position is None else position
        return Placed.on(None, tokens, int(self.panel.starts[0]) + position)

    def _place_by_index(self, frame: pd.DataFrame, has_index: bool) -> Placed | None:
        """Place a frame on the known time grid, or return None if it does not fit that grid."""
        if self.schema is None or not has_index:
            return None
        try:
            return Placed.on(self.schema.including(tidy_index(frame, "X").index), frame)
        except (TypeError, ValueError):
            return None

    def _connects(self, placed: Placed) -> ndarray:
        """Say for each placed series whether it begins among its known rows or just after them."""
        is_known_series = placed.series < self.panel.n_series
        series = placed.series.clip(max=self.panel.n_series - 1)
        first_ticks = placed.panel.starts
        is_after_start = self.panel.starts[series] <= first_ticks
        return is_known_series & is_after_start & (first_ticks <= self.panel.stops[series])

    def _is_known(self, placed: Placed) -> bool:
        """Say whether all the placed rows are already known, with the same values."""
        if placed.series.max() >= self.panel.n_series:
            return False
        series, ticks = placed.panel.coordinates()
        known = self.panel.take(placed.series[series], ticks)[0]
        return np.array_equal(known, placed.panel.values, equal_nan=True)

    def _check_no_gap(self, placed: Placed, codec: Codec) -> None:
        """Object to a series that resumes after a gap, since it has to start anew.

        That spoils its first tokens. A short batch gets an error, and a long one a warning.
        """
        is_known_series = placed.series < self.panel.n_series
        series = placed.series[is_known_series]
        is_after_gap = placed.panel.starts[is_known_series] > self.panel.stops[series]
        if placed.schema is None or not is_after_gap.any():
            return
        example = series[is_after_gap][:1]
        last_known = placed.schema.stamps(example, self.panel.stops[example] - 1)[0]
        message = (
            f"The tokenizer knows {placed.schema.name(int(example[0]))} up to {last_known}, and "
            "these rows do not follow on from there, so their first tokens can only say 'no "
            f"change'. {_HOW_TO_CONTINUE}"
        )
        if placed.panel.lengths.max() <= _SHORT_BATCH * codec.n_start_rows:
            raise ValueError(message)
        warnings.warn(message, stacklevel=4)

    def _with_leading_rows(self, placed: Placed) -> tuple[Panel, ndarray]:
        """Put the known rows that lead up to each placed series in front of it.

        Return that panel, and its row for each of the frame's rows.
        """
        connects = self._connects(placed)
        # A new series borrows a known one's number here, and is blanked like any unconnected one.
        series = placed.series.clip(max=self.panel.n_series - 1)
        starts = np.where(connects, self.panel.starts[series], placed.panel.starts)
        joined = self.panel.select(series).crop(starts, placed.panel.stops)
        joined.values[~joined.repeat(connects)] = np.nan
        rows = joined.rows(*placed.panel.coordinates())[0][placed.rows]
        joined.values[rows] = placed.panel.values[placed.rows]
        return joined, rows


def _check_not_lone(panel: Panel) -> None:
    """Refuse a panel with one row for each series, whose tokens could only say "no change"."""
    if panel.lengths.max() == 1:
        raise ValueError(
            "A token is the change from the row before, and the tokenizer does not know which row "
            f"comes before this one. {_HOW_TO_CONTINUE}"
        )
