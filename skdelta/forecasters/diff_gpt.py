import warnings
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd

from skdelta.engine.surprise import surprise
from skdelta.forecasters.base import NeuralForecaster
from skdelta.frames.schema import Schema
from skdelta.networks.base import Layout
from skdelta.networks.decoding import Sampling
from skdelta.networks.diff_gpt import SPAN, DiffGPTNetwork
from skdelta.rules import (
    Depth,
    Flag,
    Length,
    NonNegative,
    Orders,
    Positive,
    Rate,
    Size,
    Vocabulary,
    orders_for,
    real,
)
from skdelta.tokens.codec import Codec
from skdelta.tokens.framing import TokenFraming, token_lag
from skdelta.tokens.mash import Mash
from skdelta.training.loop import Plan
from skdelta.windows.cutting import WindowSource

_OF_THE_FRAMING = {"order", "domains", "mix_columns", "n_samples", "temperature", "top_p"}


@dataclass(kw_only=True, eq=False, repr=False)
class DiffGPTForecaster(NeuralForecaster):
    """A decoder-only transformer over MASH tokens, which draws whole future paths.

    Parameters
    ----------
    d_model : int, default=32
        Width of the network.
    n_layers : int, default=2
        Number of blocks.
    n_heads : int, default=2
        Attention heads. Must divide ``d_model``.
    dropout : float, default=0.0
        Dropout on each block's branches.
    vocab_size : int, default=256
        Number of tokens; even.
    order : int or list of int, optional
        How often to difference, for all columns or for each. 1, or 0 if the data keep no level.
    sigma : float, optional
        Width in bins of the loss's soft target; 0 is plain cross-entropy. ``vocab_size / 512``.
    attention_span : int, optional
        The latest steps of the context, which attention reads. Earlier ones set the bins and
        give seasonal lags. 24, or the whole context if ``seasonal_framing`` is off.
    mix_columns : bool, default=False
        Interleave the columns in one sequence, so that they inform each other and their paths
        are joint. Otherwise each is a series of its own, which is faster.
    n_samples : int, default=64
        Paths that the quantiles come from.
    temperature : float, default=1.0
        Divides the logits. 0 is greedy: one path, with intervals from each step's variance.
    top_p : float, default=1.0
        Draw from the likeliest tokens that hold this much probability.
    gradient_checkpointing : bool, default=False
        Recompute each block in the backward pass, to save memory.
    {shared}

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from skdelta import DiffGPTForecaster
    >>> model = DiffGPTForecaster(max_steps=10, random_state=0).fit(load_airline(), fh=[1, 2, 3])
    >>> model.predict_samples(n_samples=10).shape
    (30, 1)
    """

    d_model: Size = 32
    n_layers: Depth = 2
    n_heads: Depth = 2
    dropout: Rate = 0.0
    vocab_size: Vocabulary = 256
    order: Orders | None = None
    sigma: NonNegative | None = None
    attention_span: Length | None = None
    mix_columns: Flag = False
    n_samples: Length = 64
    temperature: NonNegative = 1.0
    top_p: Annotated[float, real("a number above 0, up to 1", lambda x: 0 < x <= 1)] = 1.0
    gradient_checkpointing: Flag = False
    batch_size: Size = 32
    learning_rate: Positive = 1e-2

    _pretrained_part = "diff-gpt"
    _any_length = True
    _adjustable = ("dropout", "n_samples", "temperature", "top_p", "gradient_checkpointing")
    _effort = 0.5

    def anomaly_scores(self, y: Any, X: Any = None) -> pd.DataFrame:
        """The surprise of each value of ``y``: -log p(token | context), in nats.

        Past the likeliest 99% it rises steadily with the value. Where ``y`` continues the fitted
        series, that gives its first values their context. Values that are missing, or have no
        context, score NaN.
        """
        self.check_is_fitted()
        y, X = self._as_update(y, X)
        context = self._predictor.including(y, X).context
        scores = surprise(self._model, context, context.schema.locate(y.index, "y"))
        return pd.DataFrame(np.where(y.isna(), np.nan, scores), y.index, y.columns)

    def _settings(self, source: WindowSource) -> dict[str, Any]:
        layout, panel = source.layout, source.panel
        order = _choose_order(source) if self.order is None else self.order
        orders = orders_for(order, panel.values.shape[1])
        mashes = [Mash(self.vocab_size, k, token_lag(layout)) for k in orders]
        if not all(mash.has_headroom for mash in mashes):
            warnings.warn(mashes[int(np.argmax(orders))].lost_bound, stacklevel=2)
        span = SPAN if self.seasonal_framing else layout.context_length
        return super()._settings(source) | {
            "order": orders if np.ndim(order) else orders[0],
            "domains": None
            if self.seasonal_framing
            else tuple(Codec.measure(mashes, panel)[0].tolist()),
            "sigma": self.vocab_size / 512 if self.sigma is None else self.sigma,
            "attention_span": self.attention_span or span,
        }

    def _network(self, layout: Layout, settings: dict[str, Any]) -> DiffGPTNetwork:
        return DiffGPTNetwork(
            layout, **{k: x for k, x in settings.items() if k not in _OF_THE_FRAMING}
        )

    def _framing(self, layout: Layout, settings: dict[str, Any], seed: int) -> TokenFraming:
        drawing = settings["n_samples"], settings["temperature"], settings["top_p"]
        sampling = Sampling(*drawing, seed, balanced=layout.cued)
        return TokenFraming(
            layout, settings["vocab_size"], settings["order"], settings["domains"], sampling
        )

    def _misfit(self, schema: Schema) -> str | None:
        if schema.covariates or self._n_columns_at_once(len(schema.columns)) > 1:
            return "they read one column at a time, with no X"
        return super()._misfit(schema)

    def _n_columns_at_once(self, n_columns: int) -> int:
        return n_columns if self.mix_columns else 1

    def _n_calibration_windows(self, horizon: int) -> int:
        """Every step of every path is a pass through the network, so long horizons get fewer."""
        return int(np.clip(25_000 // horizon, 16, 512))

    def _plan(self, max_steps: int, seed: int) -> Plan:
        return replace(super()._plan(max_steps, seed), betas=(0.9, 0.95), amsgrad=True)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        tiny = {"d_model": 8, "n_layers": 1, "max_steps": 2, "batch_size": 4, "n_samples": 8}
        return [tiny, tiny | {"mix_columns": True, "seasonal_framing": False, "temperature": 0.0}]


def _choose_order(source: WindowSource) -> int:
    """0 if the last value is a worse guess than the mean, as in noise."""
    layout = source.layout
    if token_lag(layout) > 1 or not layout.seasonal_framing or source.panel.lengths.max() < 20:
        return 1
    return int(np.nanmean(source.panel.changes(source.panel.values, 1) ** 2) < 1)
