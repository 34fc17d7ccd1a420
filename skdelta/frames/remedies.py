"""This module writes remedies: the lines of code with which error messages end.

A remedy must run as printed, so it has to use the variables that the user has. A ``Change`` turns
the code for a frame into the code for the mended frame, and a ``Source`` applies it to each of the
user's variables. For example, with the change ``lambda name: f"{name}.dropna()"``, a source of
``y`` and ``X`` gives ``y = y.dropna(); X = X.dropna()``. Nothing here runs any code.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import pandas as pd
from pandas.api.types import is_numeric_dtype

from skdelta.frames import integer_dates, text_dates
from skdelta.frames.index_codes import time_level

Change = Callable[[str], str]


@dataclass(frozen=True, eq=False)
class Source:
    """A frame that the user passed, with time in its index."""

    name: str  # The name of the user's variable, such as "y".
    X: pd.DataFrame | None = None  # The covariates, if they are to be mended in the same way.

    @classmethod
    def of_targets(cls, y: pd.Series | pd.DataFrame, X: object) -> "Source":
        """Describe ``y``, with ``X`` if its index is of the same type and so has the same fault."""
        if isinstance(X, pd.Series | pd.DataFrame) and _index_type(X) == _index_type(y):
            return cls("y", pd.DataFrame(X))
        return cls("y")

    def remedy(self, change: Change) -> str:
        """Return statements that make the change to each of the user's frames."""
        names = [self.name] if self.X is None else [self.name, "X"]
        return "; ".join(f"{name} = {change(name)}" for name in names)

    def averaging(self, data: pd.Series | pd.DataFrame, grouping: Change) -> str:
        """Return statements that average each group of rows, or keep its last if there is text."""

        def averaged(name: str) -> str:
            frame = pd.DataFrame(data if name == self.name else self.X)
            method = "mean" if all(map(is_numeric_dtype, frame.dtypes)) else "last"
            return f"{grouping(name)}.{method}()"

        return self.remedy(averaged)


@dataclass(frozen=True, eq=False, kw_only=True)
class TableSource(Source):
    """A long table that was passed to ``split_table``, with its keys and time in columns."""

    name: str = "table"
    index_columns: list[Hashable]  # The columns of the keys and the time.
    targets: list[Hashable]

    def remedy(self, change: Change) -> str:
        """Return statements that index the table, make the change, and restore its columns."""
        indexing = f"table = table.set_index({self.index_columns})"
        return f"{indexing}; table = {change('table')}.reset_index()"

    def combining(self, how: str) -> str:
        """Return a statement that merges duplicate rows, with the targets' "sum" or "mean"."""
        groups = f"table.groupby({self.index_columns})[{self.targets}]"
        # Without min_count, the sum of missing values would be 0.
        arguments = f"{how!r}, min_count=1" if how == "sum" else repr(how)
        combined = f"{groups}.transform({arguments})"
        return f"table = table.assign(**{combined}).drop_duplicates({self.index_columns})"


def with_time_labels(n_levels: int, conversion: Change) -> Change:
    """Return the change that applies a conversion to the last level of a frame's index."""

    def converted(name: str) -> str:
        if n_levels == 1:
            times = conversion(f"{name}.index")
            return f"{name}.set_axis({times})"
        keys = f"*map({name}.index.get_level_values, range({n_levels - 1}))"
        times = conversion(f"{name}.index.get_level_values(-1)")
        return f"{name}.set_axis(pd.MultiIndex.from_arrays([{keys}, {times}]))"

    return converted


def with_parsed_dates(n_levels: int, date_format: str) -> Change:
    """Return the change that parses the last level of a frame's index as dates."""
    if date_format == integer_dates.SERIAL:
        code = "pd.to_datetime(pd.to_numeric({}), unit='D', origin='1899-12-30').round('s')"
        return with_time_labels(n_levels, code.format)
    return with_time_labels(n_levels, lambda labels: text_dates.parsing_code(labels, date_format))


def grouped_by_step(n_levels: int, step: str, date_format: str | None) -> Change:
    """Return the change that groups a frame's rows for resampling to the frequency ``step``."""
    groupers = [f"pd.Grouper(level={level})" for level in range(n_levels - 1)]
    groupers.append(f"pd.Grouper(level={n_levels - 1}, freq={step!r})")

    def grouped(name: str) -> str:
        frame = name if date_format is None else with_parsed_dates(n_levels, date_format)(name)
        if n_levels == 1:
            return f"{frame}.resample({step!r})"
        return f"{frame}.groupby([{', '.join(groupers)}])"

    return grouped


def without_times(n_levels: int, labels: list) -> Change:
    """Return the change that drops the rows with these time labels, which ``X`` may lack."""
    level = ", level=-1" if n_levels > 1 else ""
    return lambda name: f"{name}.drop(index={labels}{level}, errors='ignore')"


def _index_type(data: pd.Series | pd.DataFrame) -> tuple[int, str]:
    return data.index.nlevels, time_level(data.index).dtype.kind
