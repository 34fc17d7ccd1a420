"""The columns of the flat tables that results come in."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd


def flat_keys(index: pd.Index) -> pd.DataFrame:
    """The series' keys and then the time, each under its name or a plain one."""
    plain = ["series"] if index.nlevels == 2 else [f"level_{i}" for i in range(index.nlevels - 1)]
    names = [x if x is not None else y for x, y in zip(index.names, [*plain, "time"], strict=True)]
    return index.set_names(names).to_frame(index=False)


def long_table(
    keys: pd.DataFrame, columns: pd.Index, values: dict[str, np.ndarray]
) -> pd.DataFrame:
    """Lay named values (rows, D) beside their keys. Several columns of ``y`` get a row each."""
    table = keys.iloc[np.arange(len(keys)).repeat(len(columns))].reset_index(drop=True)
    if len(columns) > 1:
        table["column"] = np.tile(columns, len(keys))
    return pd.concat([table, pd.DataFrame({name: x.ravel() for name, x in values.items()})], axis=1)


def read_coverages(coverage: Any) -> list[float]:
    found = np.ravel(coverage).tolist()
    if not all(isinstance(x, Real) and 0 < float(x) < 1 for x in found):
        raise ValueError(f"coverage must lie between 0 and 1, as 0.8 does; got {coverage!r}.")
    return found


def interval_columns(coverages: Sequence[float]) -> dict[str, float]:
    """Names such as lower_80, each with its quantile level."""
    sides = {"lower": -0.5, "upper": 0.5}
    return {
        f"{side}_{100 * x:g}": 0.5 + sign * x for x in coverages for side, sign in sides.items()
    }
