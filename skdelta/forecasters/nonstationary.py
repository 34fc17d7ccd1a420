from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
import torch

from skdelta.forecasters.base import NeuralForecaster
from skdelta.networks.nonstationary import NonstationaryNetwork
from skdelta.rules import Count, Depth, Flag, Rate, Size


@dataclass(kw_only=True, eq=False, repr=False)
class NonstationaryTransformerForecaster(NeuralForecaster):
    """An encoder-decoder whose attention gets back what standardising a window took out.

    It reads all columns together, so one can inform another.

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
    destationary : bool, default=True
        If False, attention is the ordinary kind, with no tau and no delta.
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
    destationary: Flag = True

    _network_type = NonstationaryNetwork
    _mixes_columns = True

    @torch.no_grad()
    def destationary_factors(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Tau and delta for the current context.

        Tau has a row for each series, at its last time. Delta has a row for each series and
        patch, at the patch's last time.
        """
        self.check_is_fitted()
        network = cast(NonstationaryNetwork, self.network_)
        if not network.destationary:
            raise ValueError("Ordinary attention has no tau or delta. Fit with destationary=True.")
        factors = zip(*map(network.factors, self._predictor.current_batches()), strict=True)
        tau, delta = (torch.cat(parts).cpu().double().numpy() for parts in factors)
        schema, last = self._context.schema, self._context.panel.stops - 1
        series, back = np.arange(len(last)), np.arange(delta.shape[1])[::-1]
        ticks = last[:, None] - back * network.embed.patch_length
        index = schema.index(series.repeat(len(back)), ticks.ravel())
        return (
            pd.DataFrame({"tau": tau}, schema.index(series, last)),
            pd.DataFrame({"delta": delta.ravel()}, index),
        )

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        tiny = {"d_model": 8, "n_layers": 1, "max_steps": 2, "batch_size": 4}
        return [tiny, tiny | {"patch_length": 1, "seasonal_framing": False, "destationary": False}]
