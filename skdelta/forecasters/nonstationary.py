from dataclasses import dataclass
from typing import Any, ClassVar, Literal, cast

import numpy as np
import pandas as pd
import torch

from skdelta.forecasters.base import NeuralForecaster
from skdelta.forecasting.reports.inspection import inspected
from skdelta.forecasting.settings.family import Family, Settings
from skdelta.networks.base import Layout, ValueBatch
from skdelta.networks.nonstationary import NonstationaryNetwork
from skdelta.rules import Count, Depth, Flag, Positive, Rate, Size


class _NonstationaryFamily(Family):
    def spelled_out(self, settings: Settings, layout: Layout) -> Settings:
        head_size = settings["d_model"] // settings["n_heads"]
        automatic = {
            "label_length": layout.context_length // 2,
            "key_size": head_size,
            "value_size": head_size,
            "attention_scale": (settings.get("key_size") or head_size) ** -0.5,
        }
        return settings | {k: x for k, x in automatic.items() if settings.get(k) is None}


@dataclass(kw_only=True, eq=False, repr=False)
class NonstationaryTransformerForecaster(NeuralForecaster):
    """An encoder-decoder whose attention gets back what standardising a window took out.

    Its shipped weights read a column at a time. From scratch it reads all columns together.

    Parameters
    ----------
    d_model : int, default=32
        Width of the network.
    n_layers, n_decoder_layers : int, default=2 and 1
        Layers of the encoder and of the decoder.
    n_heads : int, default=2
        Attention heads. Must divide ``d_model``.
    patch_length : int, optional
        Steps in a token; 1 is the published form. Chosen from the window and ``sp``.
    dropout : float, default=0.0
        Dropout on each layer's branches.
    label_length : int, optional
        Latest steps that the decoder reads before the horizon. Half the context.
    destationary : bool, "tau" or "delta", default=True
        Which factors attention is given: both, neither (ordinary attention), the scale tau alone,
        or the shift delta alone.
    attention_dropout : float, default=0.0
        Dropout on the attention weights.
    attention_scale : float, optional
        Multiplies the attention's logits. One over the root of ``key_size``.
    key_size, value_size : int, optional
        Of each head. ``d_model / n_heads``.
    {shared}

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from skdelta import NonstationaryTransformerForecaster
    >>> model = NonstationaryTransformerForecaster(max_steps=10, random_state=0)
    >>> tau, delta = model.fit(load_airline(), fh=[1, 2, 3]).destationary_factors()
    >>> tau.shape
    (1, 1)
    """

    d_model: Size = 32
    n_layers: Depth = 2
    n_decoder_layers: Depth = 1
    n_heads: Depth = 2
    patch_length: Size | None = None
    dropout: Rate = 0.0
    label_length: Count | None = None
    destationary: Flag | Literal["tau", "delta"] = True
    attention_dropout: Rate = 0.0
    attention_scale: Positive | None = None
    key_size: Size | None = None
    value_size: Size | None = None

    _family = _NonstationaryFamily(
        NonstationaryNetwork,
        ("nonstationary", "head"),
        mixes_columns=True,
        adjustable=("dropout", "attention_dropout"),
    )
    _published: ClassVar = {"patch_length": 1}

    def destationary_factors(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """What attention is told of the level and the spread, at the end of each series.

        Both are averaged over a series' columns. Where ``destationary`` leaves one of them out,
        it has its neutral value: 1 for tau, and 0 for delta.

        Returns
        -------
        tau : pandas.DataFrame
            A row for each series, at its last time.
        delta : pandas.DataFrame
            A row for each series and patch, at the patch's last time.

        Examples
        --------
        >>> tau, delta = NonstationaryTransformerForecaster().fit(y, fh=3).destationary_factors()
        >>> tau.shape
        (1, 1)
        """
        self.check_is_fitted()
        network = cast(NonstationaryNetwork, self.network_)
        if network.log_tau is None and network.delta is None:
            raise ValueError("Ordinary attention has no tau or delta. Fit with destationary=True.")

        def side_by_side(batch: ValueBatch) -> torch.Tensor:
            tau, delta = network.factors(batch)
            tau = batch.mean.new_ones(len(batch)) if tau is None else tau
            delta = tau.new_zeros(len(batch), network.embed.n_past) if delta is None else delta
            return torch.column_stack([tau, delta])

        factors = inspected(self._predictor, side_by_side)
        last = self._context.panel.stops - 1
        index = self._context.schema.index(np.arange(len(last)), last)
        return (
            pd.DataFrame({"tau": factors[:, 0]}, index),
            pd.DataFrame({"delta": factors[:, 1:].ravel()}, self._patch_index()),
        )

    def attention_weights(self) -> pd.DataFrame:
        """The encoder's attention, at the end of each series, averaged over its columns.

        Returns
        -------
        pandas.DataFrame
            A row for each series and attending patch, as delta has. A column for each layer, head
            and attended patch, from the oldest. A head's weights in a row add up to 1. NaN, with
            a warning, if the network is from scratch and has never trained.

        Examples
        --------
        >>> model = NonstationaryTransformerForecaster().fit(y, fh=3)
        >>> list(model.attention_weights().columns.names)
        ['layer', 'head', 'patch']
        """
        self.check_is_fitted()
        network = cast(NonstationaryNetwork, self.network_)
        weights = np.moveaxis(inspected(self._predictor, network.attention_weights), 3, 1)
        names = ["layer", "head", "patch"]
        columns = pd.MultiIndex.from_product([range(n) for n in weights.shape[2:]], names=names)
        return pd.DataFrame(weights.reshape(-1, len(columns)), self._patch_index(), columns)

    def _patch_index(self) -> pd.Index:
        embed, last = cast(NonstationaryNetwork, self.network_).embed, self._context.panel.stops - 1
        ticks = last[:, None] - np.arange(embed.n_past)[::-1] * embed.patch_length
        return self._context.schema.index(np.arange(len(last)).repeat(embed.n_past), ticks.ravel())

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        tiny = {"d_model": 8, "n_layers": 1, "max_steps": 2, "batch_size": 4}
        return [
            tiny,
            tiny
            | {
                "patch_length": 1,
                "seasonal_framing": False,
                "weights": None,
                "destationary": False,
            },
        ]
