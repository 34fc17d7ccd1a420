"""Series that only the future of ``X`` names.

Each is forecast as a mixture of its peers, as they would sell under its own plan: its prices, its
promotions and its other covariates that are known ahead.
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
from skdelta.frames.panel import Panel
from skdelta.frames.schema import Rows, Schema, series_keys
from skdelta.frames.time_index import series_codes

_FEWEST_PEERS, _MOST_PEERS = 3, 100  # to show how items differ; more would add little


def with_new_items(
    forecast: Forecast, X: pd.DataFrame | None, origins: Rows, parameters: SharedParameters
) -> Forecast:
    """Add the rows of any new items to a forecast of fitted series from these origins."""
    context = forecast.context
    ticks_of_series = forecast.rows.ticks.reshape(len(origins.series), -1)
    current = np.flatnonzero(ticks_of_series[:, 0] == ticks_of_series[:, 0].max())
    wanted = ticks_of_series[current[0]]
    if (X := _rows_of_new_items(context.schema, X, wanted[0] - forecast.steps[0] + 1)) is None:
        return forecast
    schema = context.schema.including(X.index)
    series, ticks = schema.locate(X.index, "X")
    attributes, plans = _attributes(context, schema, X, series), _plans(schema, X, series, ticks)
    sizes = context.preparation.scale.center.sum(axis=1)
    current = current[sizes[origins.series[current]].argsort(kind="stable")]

    rows, positions = [forecast.rows], [forecast.positions]
    marginals, level_shares = [forecast.marginals], [forecast.level_share]
    for item in np.unique(series):
        if not len(own := np.flatnonzero(np.isin(wanted, ticks[series == item]))):
            continue
        peers = np.sort(_peers(attributes[origins.series[current]], attributes[item], current))
        of_peers = forecast.marginals[peers[:, None] * len(wanted) + own]
        peer_series, first_ticks = (x[peers] for x in origins)
        replanned = _under_plan(context, Rows(peer_series, first_ticks), plans, item)
        if replanned is not None and (steps := wanted[own] - first_ticks[:, None]).min() >= 0:
            numbers = np.arange(len(peers))
            of_peers = predictive_distribution(
                forecast.model, replanned, parameters, Rows(numbers, first_ticks), steps.max() + 1
            ).marginals[numbers[:, None], steps]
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


def _plans(schema: Schema, X: pd.DataFrame, series: ndarray, ticks: ndarray) -> Panel:
    """Lay the new items' known covariates in a panel, where other series have a blank row."""
    starts = np.full(schema.n_series, ticks.min())
    stops = starts + 1
    np.maximum.at(stops, series, ticks + 1)
    plans = Panel.blank(starts, stops, 1, sum(x.width for x in schema.covariates))
    schema.lay_covariates(plans, X, ("future",))
    return plans


def _under_plan(context: SeriesState, peers: Rows, plans: Panel, item: int) -> SeriesState | None:
    """Give the context of the peers, with the item's future covariates; None if they have those."""
    covariates = context.schema.covariates
    if not (is_planned := per_feature(covariates, "role") == "future").any():
        return None
    context = context.select(peers.series)
    panel = context.panel
    series, ticks = panel.coordinates()
    is_future = ticks >= peers.ticks[series]
    series, ticks, theirs = series[is_future], ticks[is_future], panel.covariates[is_future]
    planned = plans.take(np.full(len(ticks), item), ticks)[1]

    history = pd.DataFrame(panel.covariates[~is_future]).groupby(panel.coordinates()[0][~is_future])
    item_plan = pd.DataFrame(plans.select(np.array([item])).covariates)
    low, high = (history.agg(x).reindex(series).to_numpy() for x in ("min", "max"))
    item_usual = item_plan.median().to_numpy()
    # An item at twice a peer's usual price is another product, not that peer after a price rise.
    # Its plan is scaled to the nearest price that the peer has had, so that its own cuts still act
    # and a dearer plan is never read as a cheaper one.
    is_relative = (low > 0) & (item_plan.min().to_numpy() > 0)
    is_relative &= per_feature(covariates, "scaled_by_series").astype(bool)
    nearest = np.clip(item_usual, low, high)
    planned *= np.divide(nearest, item_usual, out=np.ones(nearest.shape), where=is_relative)

    # Where the item's plan is blank, it takes only what all its peers share, such as the weather.
    by_tick = pd.DataFrame(theirs).groupby(ticks)
    is_shared = (by_tick.transform("min") == by_tick.transform("max")).to_numpy()
    planned = np.where(~is_planned | (np.isnan(planned) & is_shared), theirs, planned)
    if np.array_equal(planned, theirs, equal_nan=True):
        return None
    replanned = panel.covariates.copy()
    replanned[is_future] = planned
    return replace(context, panel=replace(panel, covariates=replanned))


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


def _attributes(context: SeriesState, schema: Schema, X: pd.DataFrame, series: ndarray) -> ndarray:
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
    """Pick the series that share most with it, such as the same item in other stores.

    The ``series`` are in order of size, and of many alike the picks are spread over all sizes.
    """
    is_same = theirs == own
    likeness = is_same @ -np.log(is_same.mean(axis=0).clip(1e-9))  # what is rare tells more
    alike = series[likeness >= np.sort(likeness)[-min(_FEWEST_PEERS, len(series))] - 1e-9]
    n_peers = min(len(alike), _MOST_PEERS)
    return np.asarray(alike[((np.arange(n_peers) + 0.5) * len(alike) / n_peers).astype(int)])
