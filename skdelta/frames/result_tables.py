"""This module builds the columns of the flat tables in which results are returned.

A flat table has a plain row index. Its columns are the keys of the series, the time, and then the
results, such as "median", "lower_80" and "upper_80".
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd


def flat_keys(index: pd.Index) -> pd.DataFrame:
    """Convert an index to columns: the keys and then the time. Unnamed levels get default names."""
    if index.nlevels == 2:
        default_names = ["series", "time"]
    else:
        default_names = [*(f"level_{level}" for level in range(index.nlevels - 1)), "time"]
    names = [
        default if name is None else name
        for name, default in zip(index.names, default_names, strict=True)
    ]
    return index.set_names(names).to_frame(index=False)


def long_table(
    keys: pd.DataFrame, columns: pd.Index, values: dict[str, np.ndarray]
) -> pd.DataFrame:
    """Join the ``keys`` of some rows with a column for each of the named ``values`` (rows, D).

    ``columns`` names the D targets. If there are several, each gets a row of its own, and is named
    in the column "column".
    """
    table = keys.iloc[np.arange(len(keys)).repeat(len(columns))].reset_index(drop=True)
    if len(columns) > 1:
        table["column"] = np.tile(columns, len(keys))
    results = pd.DataFrame({name: array.ravel() for name, array in values.items()})
    return pd.concat([table, results], axis=1)


def read_coverages(coverage: Any) -> list[float]:
    """Check the user's ``coverage``, which is one number or several, and return it as a list."""
    coverages = np.ravel(coverage).tolist()
    if not all(isinstance(x, Real) and 0 < float(x) < 1 for x in coverages):
        raise ValueError(f"coverage must lie between 0 and 1, as 0.8 does; got {coverage!r}.")
    return coverages


def interval_columns(coverages: Sequence[float]) -> dict[str, float]:
    """Map the column of each interval's limits to its quantile level, as "lower_80" to 0.1."""
    levels = {}
    for coverage in coverages:
        levels[f"lower_{100 * coverage:g}"] = 0.5 - 0.5 * coverage
        levels[f"upper_{100 * coverage:g}"] = 0.5 + 0.5 * coverage
    return levels
