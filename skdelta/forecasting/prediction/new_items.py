"""Forecast new items: series that have no history, and that only the future rows of ``X`` name.

This is a cold-start forecast by nearest neighbours.

1. The item's peers are the fitted series that share most of its keys and static covariates.
2. Each peer is forecast under the item's plan: its prices, its promotions and its other covariates
   that are known ahead.
3. The item's distribution is the equal mixture of the peers' distributions.

Shapes follow ``networks/base.py``.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy import ndarray

from skdelta.distribution.marginals import Marginals, mixture
from skdelta.forecasting.prediction.forecast import Forecast
from skdelta.forecasting.prediction.predictive import predictive_distribution
from skdelta.forecasting.settings.parameters import SharedParameters
from skdelta.forecasting.state.series import SeriesState
from skdelta.frames.covariates import per_feature
from skdelta.frames.index_codes import series_codes, series_keys
from skdelta.frames.labels import Rows
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Schema

_FEWEST_PEERS = 3  # It takes this many to show how items differ.
_MOST_PEERS = 100  # More would add little.


def with_new_items(
    forecast: Forecast, X: pd.DataFrame | None, origins: Rows, parameters: SharedParameters
) -> Forecast:
    """Add the rows of any new items to a forecast of fitted series from these origins (B,)."""
    state = forecast.state
    # Only the origins whose rows lie latest can be peers. New items are forecast at their ticks.
    ticks_by_origin = forecast.rows.ticks.reshape(len(origins.series), -1)
    candidates = np.flatnonzero(ticks_by_origin[:, 0] == ticks_by_origin[:, 0].max())
    wanted_ticks = ticks_by_origin[candidates[0]]
    X = _rows_of_new_items(state.schema, X, origin=wanted_ticks[0] - forecast.steps[0] + 1)
    if X is None:
        return forecast

    schema = state.schema.including(X.index)
    series, ticks = schema.locate(X.index, "X")
    attributes = _attribute_codes(state, schema, X, series)
    plans = _plans(schema, X, series, ticks)
    sizes = state.preparation.scale.center.sum(axis=1)
    candidates = candidates[sizes[origins.series[candidates]].argsort(kind="stable")]
    candidate_attributes = attributes[origins.series[candidates]]

    rows = [forecast.rows]
    positions = [forecast.positions]
    marginals = [forecast.marginals]
    level_shares = [forecast.level_share]
    for item in np.unique(series):
        item_positions = np.flatnonzero(np.isin(wanted_ticks, ticks[series == item]))
        if not len(item_positions):
            continue
        item_ticks = wanted_ticks[item_positions]
        peers = np.sort(_choose_peers(candidate_attributes, attributes[item], candidates))
        peer_origins = Rows(origins.series[peers], origins.ticks[peers])

        of_peers = forecast.marginals[peers[:, None] * len(wanted_ticks) + item_positions]
        replanned = _under_plan(state, peer_origins, plans, item)
        offsets = item_ticks - peer_origins.ticks[:, None]
        if replanned is not None and offsets.min() >= 0:
            renumbered = Rows(np.arange(len(peers)), peer_origins.ticks)
            predictive = predictive_distribution(
                forecast.model, replanned, parameters, renumbered, offsets.max() + 1
            )
            of_peers = predictive.marginals[renumbered.series[:, None], offsets]

        rows.append(Rows(np.full(len(item_ticks), item), item_ticks))
        positions.append(item_positions)
        marginals.append(mixture(of_peers))
        level_shares.append(_between_peer_share(of_peers))

    n_added = len(rows) - 1
    return replace(
        forecast,
        schema=schema,
        rows=Rows(*(np.concatenate(field) for field in zip(*rows, strict=True))),
        marginals=Marginals.concatenate(marginals),
        positions=np.concatenate(positions),
        # As for the demand model, a new item's errors are noise around an uncertain level.
        demand_weight=np.pad(forecast.demand_weight, ((0, n_added), (0, 0)), constant_values=1),
        level_share=np.vstack(level_shares),
    )


def _rows_of_new_items(known: Schema, X: pd.DataFrame | None, origin: int) -> pd.DataFrame | None:
    """Return the rows of ``X`` for unknown series that begin at ``origin`` or later, if any."""
    if X is None or known.keys is None or X.index.nlevels != len(known.index_names):
        return None
    is_new = ~series_keys(X.index).isin(known.keys)  # type: ignore[union-attr]
    if not is_new.any():
        return None
    X = X[is_new[series_codes(X.index)]]
    # A series with rows in the past was left out of y on purpose.
    series, ticks = known.including(X.index).locate(X.index, "X")
    X = X[~np.isin(series, series[ticks < origin])]
    return X if len(X) else None


def _attribute_codes(
    state: SeriesState, schema: Schema, X: pd.DataFrame, series: ndarray
) -> ndarray:
    """Return integer codes (S, n) for the n keys and static covariates of all series, new included.

    ``X`` has the rows of the new items, and ``series`` numbers the item of each row.
    """
    keys = schema.keys.to_frame()  # type: ignore[union-attr]
    codes = [pd.factorize(column)[0] for _, column in keys.items()]
    first_rows = np.unique(series, return_index=True)[1]
    for covariate, features in zip(schema.covariates, schema.features, strict=True):
        if covariate.role == "static" and covariate.name in X:
            of_fitted = state.panel.covariates[state.panel.offsets, features]
            of_new = covariate.encode(X[covariate.name].iloc[first_rows])
            _, code = np.unique(np.vstack([of_fitted, of_new]), axis=0, return_inverse=True)
            codes.append(code.ravel())
    return np.column_stack(codes)


def _choose_peers(
    candidate_attributes: ndarray, item_attributes: ndarray, candidates: ndarray
) -> ndarray:
    """Pick the candidates that share most with an item, such as the same product in other stores.

    A shared attribute counts by minus the log of its frequency, so that a rare one counts more. The
    ``candidates`` are in order of size. If too many are alike, the picks are spread over all sizes.
    """
    is_same = candidate_attributes == item_attributes
    rarity = -np.log(is_same.mean(axis=0).clip(1e-9))
    similarity = is_same @ rarity
    threshold = np.sort(similarity)[-min(_FEWEST_PEERS, len(candidates))]
    similar = candidates[similarity >= threshold - 1e-9]
    n_peers = min(len(similar), _MOST_PEERS)
    evenly_spaced = ((np.arange(n_peers) + 0.5) * len(similar) / n_peers).astype(int)
    return np.asarray(similar[evenly_spaced])


def _plans(schema: Schema, X: pd.DataFrame, series: ndarray, ticks: ndarray) -> Panel:
    """Put the new items' known covariates in a panel, where other series have one blank row."""
    starts = np.full(schema.n_series, ticks.min())
    stops = starts + 1
    np.maximum.at(stops, series, ticks + 1)
    n_features = sum(covariate.width for covariate in schema.covariates)
    plans = Panel.blank(starts, stops, 1, n_features)
    schema.write_covariates(plans, X, ("future",))
    return plans


def _under_plan(state: SeriesState, peers: Rows, plans: Panel, item: int) -> SeriesState | None:
    """Return the state of the peers alone, with the item's future covariates in place of theirs.

    ``peers`` holds their origins. Returns None if this would change nothing.
    """
    covariates = state.schema.covariates
    is_planned = per_feature(covariates, "role") == "future"
    if not is_planned.any():
        return None
    state = state.select(peers.series)
    panel = state.panel
    series, ticks = panel.coordinates()
    is_future = ticks >= peers.ticks[series]
    future_ticks = ticks[is_future]
    of_peers = panel.covariates[is_future]
    planned = plans.take(np.full(len(future_ticks), item), future_ticks)[1]

    # An item at twice a peer's usual price is another product, not that peer after a price rise.
    # Its plan is scaled to the nearest price that the peer has had, so that its own cuts still act
    # and a dearer plan is never read as a cheaper one.
    peer_history = pd.DataFrame(panel.covariates[~is_future]).groupby(series[~is_future])
    peer_low = peer_history.min().reindex(series[is_future]).to_numpy()
    peer_high = peer_history.max().reindex(series[is_future]).to_numpy()
    item_plan = pd.DataFrame(plans.select(np.array([item])).covariates)
    item_usual = item_plan.median().to_numpy()
    is_relative = (peer_low > 0) & (item_plan.min().to_numpy() > 0)
    is_relative &= per_feature(covariates, "scaled_by_series").astype(bool)
    nearest = np.clip(item_usual, peer_low, peer_high)
    planned *= np.divide(nearest, item_usual, out=np.ones(nearest.shape), where=is_relative)

    # Where the item's plan is blank, it takes only what all its peers share, such as the weather.
    by_tick = pd.DataFrame(of_peers).groupby(future_ticks)
    is_shared = (by_tick.transform("min") == by_tick.transform("max")).to_numpy()
    planned = np.where(~is_planned | (np.isnan(planned) & is_shared), of_peers, planned)
    if np.array_equal(planned, of_peers, equal_nan=True):
        return None
    replanned = panel.covariates.copy()
    replanned[is_future] = planned
    return replace(state, panel=replace(panel, covariates=replanned))


def _between_peer_share(of_peers: Marginals) -> ndarray:
    """Return the share (D,) of the variance of a mixture (peers, W, D) that lies between peers.

    Which peer the item will resemble is the same unknown at every step, so that error lasts.
    """
    between = of_peers.mean().var(axis=0)
    within = of_peers.variance().mean(axis=0)
    return np.asarray(between.sum(axis=0) / ((between + within).sum(axis=0) + 1e-300))
