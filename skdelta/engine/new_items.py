"""Series that only the future of ``X`` names. Each is forecast as one more of its peers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.engine.context import Context
from skdelta.engine.predictor import Forecast
from skdelta.frames.schema import Rows, Schema, series_and_keys
from skdelta.networks.base import LEVELS

_FEWEST_PEERS, _MOST_PEERS = 3, 200  # to show how items differ; more would add nothing
_POOLED_LEVELS = (np.arange(40) + 0.5) / 40


@dataclass(frozen=True, eq=False)
class NewItems:
    schema: Schema  # with them at its end
    rows: Rows
    peers: list[ndarray]  # for each: (peers, its rows) rows of the fitted series' forecast

    @classmethod
    def find(cls, context: Context, X: pd.DataFrame | None, rows: Rows) -> "NewItems | None":
        """``rows`` are those of the fitted series' forecast, as many for each."""
        known, stops = context.schema, context.panel.stops
        if X is None or known.keys is None or X.index.nlevels != len(known.index_names):
            return None
        codes, keys = series_and_keys(X.index)
        if not (is_new := ~keys.isin(known.keys)).any():  # type: ignore[union-attr]
            return None
        # One with rows in the past was left out of y on purpose.
        X = X[is_new[codes]]
        series, ticks = known.including(X.index).locate(X.index, "X")
        X = X[~np.isin(series, series[ticks < stops.max()])]
        if not len(X):
            return None
        schema, places = (
            known.including(X.index),
            np.arange(len(rows.ticks)).reshape(len(stops), -1),
        )
        (series, ticks), current = schema.locate(X.index, "X"), np.flatnonzero(stops == stops.max())
        wanted, found, peers = rows.ticks[places[current[0]]], [], []
        attributes = _attributes(context, schema, X, series)
        for item in np.unique(series):
            if len(steps := np.flatnonzero(np.isin(wanted, ticks[series == item]))):
                found.append((np.full(len(steps), item), wanted[steps]))
                peers.append(
                    places[_peers(attributes[current], attributes[item], current)][:, steps]
                )
        return (
            cls(schema, Rows(*map(np.concatenate, zip(*found, strict=True))), peers)
            if found
            else None
        )

    def added_to(self, forecast: Forecast) -> Forecast:
        """Each is a mixture of its peers, so its interval spans their levels as well."""
        knots, floors = [forecast.knots], [forecast.floor]
        for rows in self.peers:
            theirs = forecast._replace(knots=forecast.knots[rows], floor=forecast.floor[rows])
            pooled = np.concatenate([theirs.quantile(level) for level in _POOLED_LEVELS])
            knots.append(np.moveaxis(np.quantile(pooled, LEVELS, axis=0), 0, -1))
            floors.append(theirs.floor.min(axis=0))
        return Forecast(
            np.concatenate(knots),
            np.concatenate(floors),
            forecast.ceiling,
            self.after(forecast.rows),
        )

    def after(self, rows: Rows) -> Rows:
        return Rows(*map(np.append, rows, self.rows))

    def with_means(self, values: ndarray) -> ndarray:
        """(rows, D), and then the mean of each item's peers."""
        return np.concatenate([values, *(values[rows].mean(axis=0) for rows in self.peers)])

    def with_paths(self, paths: ndarray) -> ndarray:
        """(P, rows, D), and then each item's, which are its peers' in turn."""
        each = np.arange(len(paths))
        added = (
            paths[np.roll(each, 1 + i)[:, None], rows[each % len(rows)]]
            for i, rows in enumerate(self.peers)
        )
        return np.concatenate([paths, *added], axis=1)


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
