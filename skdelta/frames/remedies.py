"""Write the code that ends an error message, for the variables that the user has in hand."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import pandas as pd
from pandas.api.types import is_numeric_dtype

Change = Callable[[str], str]  # from the code of a frame or index, to the code of the mended one


@dataclass(frozen=True, eq=False)
class Source:
    """What the user passed: a frame with time in its index, and ``X`` if that has a like index."""

    name: str
    X: pd.DataFrame | None = None

    @classmethod
    def of_targets(cls, y: pd.Series | pd.DataFrame, X: object) -> "Source":
        """A fault in the index of ``y`` is most likely in ``X`` too, if the two are typed alike."""
        if isinstance(X, pd.Series | pd.DataFrame) and _index_type(X) == _index_type(y):
            return cls("y", pd.DataFrame(X))
        return cls("y")

    def remedy(self, change: Change) -> str:
        """Return statements that make the change to each of the user's frames."""
        names = [self.name] if self.X is None else [self.name, "X"]
        return "; ".join(f"{name} = {change(name)}" for name in names)

    def averaging(self, data: pd.Series | pd.DataFrame, grouping: Change) -> str:
        """Return statements that make one row of each group. Text has no mean, so it is kept."""

        def averaged(name: str) -> str:
            frame = pd.DataFrame(data if name == self.name else self.X)
            is_numeric = all(map(is_numeric_dtype, frame.dtypes))
            return f"{grouping(name)}.{'mean' if is_numeric else 'last'}()"

        return self.remedy(averaged)


@dataclass(frozen=True, eq=False, kw_only=True)
class TableSource(Source):
    """A long table, whose columns of series and time were made its index in order to read it."""

    name: str = "table"
    index_columns: list[Hashable]
    targets: list[Hashable]

    def remedy(self, change: Change) -> str:
        indexing = f"table = table.set_index({self.index_columns})"
        return f"{indexing}; table = {change('table')}.reset_index()"

    def combining(self, how: str) -> str:
        """Return a statement that leaves one row of each repeat, with the targets' sum or mean."""
        groups = f"table.groupby({self.index_columns})[{self.targets}]"
        combined = f"{groups}.transform({how!r}{', min_count=1' * (how == 'sum')})"
        return f"table = table.assign(**{combined}).drop_duplicates({self.index_columns})"


def with_time_labels(n_levels: int, conversion: Change) -> Change:
    """The change that converts the last level of a frame's index."""

    def converted(name: str) -> str:
        if n_levels == 1:
            return f"{name}.set_axis({conversion(f'{name}.index')})"
        keys = f"*map({name}.index.get_level_values, range({n_levels - 1}))"
        times = conversion(f"{name}.index.get_level_values(-1)")
        return f"{name}.set_axis(pd.MultiIndex.from_arrays([{keys}, {times}]))"

    return converted


def without_times(n_levels: int, labels: list) -> Change:
    """The change that drops the rows of some time labels, which ``X`` may lack."""
    level = ", level=-1" if n_levels > 1 else ""
    return lambda name: f"{name}.drop(index={labels}{level}, errors='ignore')"


def _index_type(data: pd.Series | pd.DataFrame) -> tuple[int, str]:
    times = data.index.levels[-1] if data.index.nlevels > 1 else data.index
    return data.index.nlevels, times.dtype.kind
