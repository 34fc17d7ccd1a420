"""The family of networks that read tokens and draw paths."""

import warnings
from dataclasses import replace
from typing import Any, cast

import numpy as np
from torch import Tensor

from skdelta.features.tokens.codec import Codec
from skdelta.features.tokens.framing import TokenFraming, token_lag
from skdelta.features.tokens.mash import Mash
from skdelta.features.windows import WindowSource
from skdelta.forecasting.settings.family import Family, Settings
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout, Network
from skdelta.networks.decoding import Sampling
from skdelta.networks.diff_gpt import SPAN, DiffGPTNetwork
from skdelta.networks.imitation import TokenImitation
from skdelta.rules import orders_for
from skdelta.training.loop import Plan

_OF_THE_FRAMING = {"order", "domains", "mix_columns", "n_samples", "temperature", "top_p"}


class TokenFamily(Family):
    imitation = TokenImitation
    shared_with_teacher = (*_OF_THE_FRAMING, "vocab_size", "gradient_checkpointing")

    def settings(self, given: Any, source: WindowSource) -> Settings:
        layout, panel = source.layout, source.panel
        order = _choose_order(source) if given.order is None else given.order
        orders = orders_for(order, panel.values.shape[1])
        mashes = [Mash(given.vocab_size, k, token_lag(layout)) for k in orders]
        if not all(mash.has_headroom for mash in mashes):
            warnings.warn(mashes[int(np.argmax(orders))].lost_bound, stacklevel=2)
        return self.spelled_out(super().settings(given, source), layout) | {
            "order": orders if np.ndim(order) else orders[0],
            "domains": None
            if given.seasonal_framing
            else tuple(Codec.measure(mashes, panel)[0].tolist()),
        }

    def spelled_out(self, settings: Settings, layout: Layout) -> Settings:
        span = SPAN if layout.pipeline.seasonal_framing else layout.context_length
        sigma = settings["vocab_size"] / 512 if settings["sigma"] is None else settings["sigma"]
        return settings | {"sigma": sigma, "attention_span": settings["attention_span"] or span}

    def weights_for(self, network: Network, donor: Network) -> dict[str, Tensor]:
        weights, student = super().weights_for(network, donor), cast(DiffGPTNetwork, network)
        if student.tokens.shape[1] < weights["tokens"].shape[1]:
            # These read the hidden state, of which a narrower network has lost a part. They
            # would throw its forecast far off, so they start at zero.
            del weights["prior.shape.weight"], weights["prior.trust"]
        if (n_slots := student.n_slots) == 1:
            return weights
        # Where columns are interleaved, a column's own earlier values lie further back.
        own_lags = (cast(DiffGPTNetwork, donor).lags + 1) * n_slots - 1
        is_same_lag = own_lags[:, None] == student.lags
        to_new_place = (is_same_lag & (is_same_lag.cumsum(dim=1) == 1)).float()
        return weights | {
            "slots": weights["slots"].expand(n_slots, -1),
            "prior.linear": (weights["prior.linear"] @ to_new_place).expand(n_slots, -1),
            "prior.embed.weight": weights["prior.embed.weight"] @ to_new_place,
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
        return "they read no X" if schema.covariates else super().misfit(given, schema)

    def must_mix_columns(self, given: Any, schema: Schema) -> bool:
        return self.n_columns_at_once(given, len(schema.columns)) > 1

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
