"""The family of networks that read tokens and draw paths."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from skdelta.engine.family import Family, Settings
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout, Network
from skdelta.networks.decoding import Sampling
from skdelta.networks.diff_gpt import SPAN
from skdelta.rules import (
    orders_for,
)
from skdelta.tokens.codec import Codec
from skdelta.tokens.framing import TokenFraming, token_lag
from skdelta.tokens.mash import Mash
from skdelta.training.loop import Plan
from skdelta.windows.cutting import WindowSource

_OF_THE_FRAMING = {"order", "domains", "mix_columns", "n_samples", "temperature", "top_p"}


class TokenFamily(Family):
    def settings(self, given: Any, source: WindowSource) -> Settings:
        layout, panel = source.layout, source.panel
        order = _choose_order(source) if given.order is None else given.order
        orders = orders_for(order, panel.values.shape[1])
        mashes = [Mash(given.vocab_size, k, token_lag(layout)) for k in orders]
        if not all(mash.has_headroom for mash in mashes):
            warnings.warn(mashes[int(np.argmax(orders))].lost_bound, stacklevel=2)
        span = SPAN if given.seasonal_framing else layout.context_length
        return super().settings(given, source) | {
            "order": orders if np.ndim(order) else orders[0],
            "domains": None
            if given.seasonal_framing
            else tuple(Codec.measure(mashes, panel)[0].tolist()),
            "sigma": given.vocab_size / 512 if given.sigma is None else given.sigma,
            "attention_span": given.attention_span or span,
        }

    def network(self, layout: Layout, settings: Settings) -> Network:
        return self.network_type(
            layout, **{k: x for k, x in settings.items() if k not in _OF_THE_FRAMING}
        )

    def framing(self, layout: Layout, settings: Settings, seed: int) -> TokenFraming:
        drawing = settings["n_samples"], settings["temperature"], settings["top_p"]
        sampling = Sampling(*drawing, seed, balanced=layout.pipeline.is_pretrained)
        return TokenFraming(
            layout, settings["vocab_size"], settings["order"], settings["domains"], sampling
        )

    def misfit(self, given: Any, schema: Schema) -> str | None:
        if schema.covariates or self.n_columns_at_once(given, len(schema.columns)) > 1:
            return "they read one column at a time, and no X"
        return super().misfit(given, schema)

    def n_columns_at_once(self, given: Any, n_columns: int) -> int:
        return n_columns if given.mix_columns else 1

    def n_calibration_windows(self, horizon: int) -> int:
        """Every step of every path is a pass through the network, so long horizons get fewer."""
        return int(np.clip(25_000 // horizon, 16, 512))

    def plan(self, given: Any, max_steps: int, seed: int) -> Plan:
        return replace(super().plan(given, max_steps, seed), betas=(0.9, 0.95), amsgrad=True)


def _choose_order(source: WindowSource) -> int:
    """0 if the last value is a worse guess than the mean, as in noise."""
    layout = source.layout
    if (
        token_lag(layout) > 1
        or not layout.pipeline.seasonal_framing
        or source.panel.lengths.max() < 20
    ):
        return 1
    return int(np.nanmean(source.panel.changes(source.panel.values, 1) ** 2) < 1)
