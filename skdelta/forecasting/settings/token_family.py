"""Describe how DiffGPT, which reads tokens and draws sample paths, differs from the other models.

Its tokens encode differences of some order (``features/tokens/``). Each method here overrides one
of ``Family``.
"""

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
from skdelta.networks.diff_gpt import DEFAULT_ATTENTION_SPAN, DiffGPTNetwork
from skdelta.networks.distillation import TokenDistillation
from skdelta.rules import orders_for
from skdelta.training.plan import Plan

# These settings are for the framing, and the network does not take them.
_FRAMING_SETTINGS = {"order", "domains", "mix_columns", "n_samples", "temperature", "top_p"}


class TokenFamily(Family):
    """The family of networks that predict a series one token at a time."""

    distillation = TokenDistillation
    shared_with_teacher = (*_FRAMING_SETTINGS, "vocab_size", "gradient_checkpointing")

    def settings(self, parameters: Any, source: WindowSource) -> Settings:
        """Also choose the order of differencing and, without seasonal framing, the value ranges."""
        layout, panel = source.layout, source.panel
        order = _choose_order(source) if parameters.order is None else parameters.order
        column_orders = orders_for(order, panel.values.shape[1])
        mashes = [Mash(parameters.vocab_size, x, token_lag(layout)) for x in column_orders]
        if not all(mash.has_headroom for mash in mashes):
            warnings.warn(mashes[int(np.argmax(column_orders))].no_headroom_warning, stacklevel=2)

        settings = self.resolved(super().settings(parameters, source), layout)
        domains = None
        if not parameters.seasonal_framing:
            domains = tuple(Codec.measure(mashes, panel)[0].tolist())
        order = column_orders if np.ndim(order) else column_orders[0]
        return settings | {"order": order, "domains": domains}

    def resolved(self, settings: Settings, layout: Layout) -> Settings:
        """Fill in the automatic ``sigma`` and ``attention_span``."""
        sigma = settings["vocab_size"] / 512 if settings["sigma"] is None else settings["sigma"]
        default_span = (
            DEFAULT_ATTENTION_SPAN if layout.pipeline.seasonal_framing else layout.context_length
        )
        attention_span = settings["attention_span"] or default_span
        return settings | {"sigma": sigma, "attention_span": attention_span}

    def weights_for(self, network: Network, donor: Network) -> dict[str, Tensor]:
        """Adapt the donor's weights to a narrower network, or one that interleaves columns."""
        weights = super().weights_for(network, donor)
        student = cast(DiffGPTNetwork, network)
        if student.tokens.shape[1] < weights["tokens"].shape[1]:
            # These read the hidden state, of which a narrower network has lost a part. They
            # would throw its forecast far off, so they start at zero.
            del weights["prior.shape.weight"], weights["prior.trust"]
        n_slots = student.n_slots
        if n_slots == 1:
            return weights

        # Where columns are interleaved, a column's own earlier values lie further back. Each of
        # the donor's lags is mapped to the first of the student's lags that reads the same value.
        interleaved_lags = (cast(DiffGPTNetwork, donor).lags + 1) * n_slots - 1
        is_same_lag = interleaved_lags[:, None] == student.lags
        lag_mapping = (is_same_lag & (is_same_lag.cumsum(dim=1) == 1)).float()
        return weights | {
            "slots": weights["slots"].expand(n_slots, -1),
            "prior.linear": (weights["prior.linear"] @ lag_mapping).expand(n_slots, -1),
            "prior.embed.weight": weights["prior.embed.weight"] @ lag_mapping,
        }

    def network(self, layout: Layout, settings: Settings) -> Network:
        """Build the network from the settings that are not the framing's."""
        of_network = {name: x for name, x in settings.items() if name not in _FRAMING_SETTINGS}
        return self.network_type(layout, **of_network)

    def framing(self, layout: Layout, settings: Settings, seed: int) -> TokenFraming:
        """Build the framing, which encodes windows as tokens and decodes the drawn paths."""
        sampling = Sampling(
            settings["n_samples"],
            settings["temperature"],
            settings["top_p"],
            seed,
            balanced=layout.pipeline.is_pretrained,
        )
        return TokenFraming(
            layout, settings["vocab_size"], settings["order"], settings["domains"], sampling
        )

    def reason_against_pretrained(self, parameters: Any, schema: Schema) -> str | None:
        """Also rule out the pretrained weights if there are covariates."""
        return (
            "they read no X"
            if schema.covariates
            else super().reason_against_pretrained(parameters, schema)
        )

    def must_mix_columns(self, parameters: Any, schema: Schema) -> bool:
        """Return whether ``mix_columns`` is set and there are several columns."""
        return self.n_columns_at_once(parameters, len(schema.columns)) > 1

    def n_columns_at_once(self, parameters: Any, n_columns: int) -> int:
        """Return all ``n_columns`` if ``mix_columns`` is set, and otherwise 1."""
        return n_columns if parameters.mix_columns else 1

    def n_calibration_windows(self, horizon: int) -> int:
        """Return fewer windows for a long horizon, as each drawn step is a pass of the network."""
        return int(np.clip(25_000 // horizon, 16, 512))

    def plan(self, parameters: Any, max_steps: int, seed: int) -> Plan:
        """Train with AMSGrad, and a shorter memory for the squared gradients."""
        return replace(super().plan(parameters, max_steps, seed), betas=(0.9, 0.95), amsgrad=True)


def _choose_order(source: WindowSource) -> int:
    """Return the order of differencing: 0 for series that look like noise, and otherwise 1."""
    layout, panel = source.layout, source.panel
    if token_lag(layout) > 1 or not layout.pipeline.seasonal_framing or panel.lengths.max() < 20:
        return 1
    # The prepared values have a variance of about 1. So if their mean squared change is below 1,
    # the last value is a better forecast than the mean.
    mean_squared_change = np.nanmean(panel.changes(panel.values, 1) ** 2)
    return 1 if mean_squared_change < 1 else 0
