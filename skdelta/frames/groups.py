"""This module groups the series by the user's ``by``, so that ``totals`` can add them up.

``by`` names keys, such as "store", or columns of ``X`` that are fixed within each series, such as
"department". Such a column is read from the ``X`` of the request if that has it, and is otherwise
decoded from the covariates that ``fit`` kept.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.frames.index_codes import series_and_keys
from skdelta.frames.panel import Panel
from skdelta.frames.result_tables import flat_keys
from skdelta.frames.schema import Schema

_SKTIME_TOTAL = "__total"  # This is sktime's key for a series that is the sum of others.


class Groups(NamedTuple):
    """The sets of series that are added up."""

    labels: pd.DataFrame  # A row for each group, and a column for each name in ``by``.
    of_series: ndarray  # (S,) The group of each series, or -1 for one that is itself a total.


def group_series(schema: Schema, panel: Panel, X: pd.DataFrame | None, by: Any) -> Groups:
    """Group the series by the names in ``by``.

    With ``by=None``, each series is a group of its own. With ``by=[]``, all form one group.
    """
    series = np.arange(schema.n_series)
    any_tick = np.full(len(series), panel.starts[0])
    keys = flat_keys(schema.index(series, any_tick)).iloc[:, :-1]
    if by is None:
        return Groups(keys, series)

    names = names_in_by(by)
    labels = pd.DataFrame(index=keys.index)
    for name in names:
        labels[name] = keys[name] if name in keys else _static_column(schema, panel, X, name, keys)
    # A series that is a total already would be counted twice.
    is_counted = ~keys.isin([_SKTIME_TOTAL]).any(axis=1).to_numpy()
    labels = labels[is_counted]
    of_series = np.where(is_counted, 0, -1)
    if names:
        of_series[is_counted] = labels.groupby(names, observed=True, dropna=False).ngroup()
    first_members = np.unique(of_series[is_counted], return_index=True)[1]
    return Groups(labels.iloc[first_members].reset_index(drop=True), of_series)


def names_in_by(by: Any) -> list[Hashable]:
    """Return ``by``, which is one name or several, as a list without duplicates."""
    return list(dict.fromkeys(by if pd.api.types.is_list_like(by) else [by]))


def _static_column(
    schema: Schema, panel: Panel, X: pd.DataFrame | None, name: Hashable, keys: pd.DataFrame
) -> pd.Series:
    """Return each series' value (S,) of a column, from ``X`` or else from what ``fit`` kept."""
    fitted_names = [covariate.name for covariate in schema.covariates]
    is_in_X = X is not None and name in X and X.index.nlevels == len(schema.index_names)
    if name not in fitted_names and not is_in_X:
        raise ValueError(
            f"by names {[name]}, but the series' keys are {list(keys)}, and X has no such column. "
            "by=[] adds up all series."
        )

    values = pd.Series(np.nan, keys.index, object)
    is_lost = np.zeros(len(keys), bool)
    if name in fitted_names:
        values, is_lost = _decode_fitted_column(schema, panel, fitted_names.index(name), keys.index)
    if X is not None and is_in_X:
        passed_values = _first_values(schema, X[name])
        values[passed_values.index] = passed_values.astype(object)
        is_lost[passed_values.index] = False
    if is_lost.any():
        raise ValueError(
            f"by needs the {name!r} of {schema.name(int(is_lost.argmax()))}, which is not among "
            "the categories that fit kept. Pass an X that has this column, and a row "
            "for each series."
        )

    values = values.infer_objects()
    # The panel stores numbers as floats, so integer codes are given their type back.
    are_codes = not is_in_X and values.dtype.kind == "f" and (values % 1 == 0).all()
    return values.astype(np.int64) if are_codes else values


def _decode_fitted_column(
    schema: Schema, panel: Panel, number: int, index: pd.Index
) -> tuple[pd.Series, ndarray]:
    """Decode each series' value (S,) of the covariate with this number from the panel.

    Only the commonest categories are encoded, so this also returns a mask (S,) of the series whose
    category is lost.
    """
    covariate = schema.covariates[number]
    encoded = panel.covariates[:, schema.features[number]]
    lowest = panel.reduce(np.fmin, encoded)
    highest = panel.reduce(np.fmax, encoded)
    if (highest > lowest).any():
        raise _not_static_error(covariate.name)

    values = pd.Series(np.nan, index, object)
    is_lost = np.zeros(len(index), bool)
    known = np.flatnonzero(~np.isnan(highest[:, 0]))
    if covariate.categories is None:
        values[known] = highest[known, 0]
    else:
        is_lost[known] = ~highest[known].any(axis=1)
        known = known[~is_lost[known]]
        values[known] = np.array(covariate.categories, object)[highest[known].argmax(axis=1)]
    return values, is_lost


def _first_values(schema: Schema, column: pd.Series) -> pd.Series:
    """Return the value of each fitted series in a column of ``X``, indexed by series number."""
    series, keys = series_and_keys(column.index)
    if schema.keys is not None:
        series = schema.keys.get_indexer(keys)[series]
    is_fitted = series >= 0
    by_series = column[is_fitted].groupby(series[is_fitted])
    if (by_series.nunique() > 1).any():
        raise _not_static_error(column.name)
    return by_series.first().dropna()


def _not_static_error(name: Hashable) -> ValueError:
    return ValueError(
        f"by names {name!r}, which changes within a series. Use keys, or columns of X that "
        "are fixed for each series."
    )
