"""Series that only the future of ``X`` names. Each is forecast as a mixture of its peers."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.distribution.marginals import Marginals, mixture
from skdelta.engine.context import Context
from skdelta.engine.forecast import Forecast
from skdelta.frames.schema import Rows, Schema, series_keys
from skdelta.frames.time_index import series_codes

_FEWEST_PEERS, _MOST_PEERS = 3, 200  # to show how items differ; more would add nothing


def with_new_items(forecast: Forecast, X: pd.DataFrame | None) -> Forecast:
    """Add the rows of any new items to a forecast of fitted series."""
    context = forecast.context
    fitted_series = forecast.rows.series[:: len(forecast.steps)]
    ticks_of_series = forecast.rows.ticks.reshape(len(fitted_series), -1)
    current = np.flatnonzero(ticks_of_series[:, 0] == ticks_of_series[:, 0].max())
    wanted = ticks_of_series[current[0]]
    if (X := _rows_of_new_items(context.schema, X, wanted[0] - forecast.steps[0] + 1)) is None:
        return forecast
    schema = context.schema.including(X.index)
    series, ticks = schema.locate(X.index, "X")
    attributes = _attributes(context, schema, X, series)

    rows, positions = [forecast.rows], [forecast.positions]
    marginals, level_shares = [forecast.marginals], [forecast.level_share]
    for item in np.unique(series):
        if not len(own := np.flatnonzero(np.isin(wanted, ticks[series == item]))):
            continue
        peers = _peers(attributes[fitted_series[current]], attributes[item], current)
        of_peers = forecast.marginals[peers[:, None] * len(wanted) + own]
        rows.append(Rows(np.full(len(own), item), wanted[own]))
        positions.append(own)
        marginals.append(mixture(of_peers))
        # Which of its peers the item will turn out to be like is the same question at every step.
        between, within = of_peers.mean().var(axis=0), of_peers.variance().mean(axis=0)
        level_shares.append(between.sum(axis=0) / ((between + within).sum(axis=0) + 1e-300))
    n_added = len(rows) - 1
    return replace(
        forecast,
        schema=schema,
        rows=Rows(*map(np.concatenate, zip(*rows, strict=True))),
        marginals=Marginals.concatenate(marginals),
        positions=np.concatenate(positions),
        level_weight=np.pad(forecast.level_weight, ((0, n_added), (0, 0)), constant_values=1),
        level_share=np.vstack(level_shares),
    )


def _rows_of_new_items(known: Schema, X: pd.DataFrame | None, origin: int) -> pd.DataFrame | None:
    if X is None or known.keys is None or X.index.nlevels != len(known.index_names):
        return None
    keys = series_keys(X.index)
    if not (is_new := ~keys.isin(known.keys)).any():  # type: ignore[union-attr]
        return None
    # One with rows in the past was left out of y on purpose.
    X = X[is_new[series_codes(X.index)]]
    series, ticks = known.including(X.index).locate(X.index, "X")
    X = X[~np.isin(series, series[ticks < origin])]
    return X if len(X) else None


def _attributes(context: Context, schema: Schema, X: pd.DataFrame, series: ndarray) -> ndarray:
    """(S, n): each series' keys and static categories, as codes."""
    keys = schema.keys.to_frame()  # type: ignore[union-attr]
    found, panel = [pd.factorize(column)[0] for _, column in keys.items()], context.panel
    firsts = np.unique(series, return_index=True)[1]
    for covariate, features in zip(schema.covariates, schema.features, strict=True):
        if covariate.role == "static" and covariate.name in X:
            encoded = (
                panel.covariates[panel.offsets, features],
                covariate.encode(X[covariate.name].iloc[firsts]),
            )
            found.append(np.unique(np.vstack(encoded), axis=0, return_inverse=True)[1].ravel())
    return np.column_stack(found)


def _peers(theirs: ndarray, own: ndarray, series: ndarray) -> ndarray:
    """The few series that share most with it, such as the same item in other stores."""
    is_same = theirs == own
    likeness = is_same @ -np.log(is_same.mean(axis=0).clip(1e-9))  # what is rare tells more
    alike = series[likeness >= np.sort(likeness)[-min(_FEWEST_PEERS, len(series))] - 1e-9]
    return alike[:: -(-len(alike) // _MOST_PEERS)]
