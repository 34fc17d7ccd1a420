"""Declare the Non-stationary Transformer forecaster, and the methods that inspect its attention.

Its network is in ``networks/nonstationary.py``.
"""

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
    """A family that also knows the automatic sizes of this network."""

    def resolved(self, settings: Settings, layout: Layout) -> Settings:
        """Return the settings with each None replaced by the value that the network would use."""
        head_size = settings["d_model"] // settings["n_heads"]
        automatic = {
            "label_length": layout.context_length // 2,
            "key_size": head_size,
            "value_size": head_size,
            "attention_scale": (settings.get("key_size") or head_size) ** -0.5,
        }
        unset = {name: value for name, value in automatic.items() if settings.get(name) is None}
        return settings | unset


@dataclass(kw_only=True, eq=False, repr=False)
class NonstationaryTransformerForecaster(NeuralForecaster):
    """An encoder-decoder transformer with de-stationary attention.

    Standardising a window removes its level and its spread. De-stationary attention restores that
    information through two learnt factors: tau scales the attention logits, and delta shifts them.

    With the shipped weights it reads one column at a time. Trained from scratch, it reads all the
    columns together.

    Parameters
    ----------
    d_model : int, default=32
        The width of the network: the number of features for each token.
    n_layers, n_decoder_layers : int, default=2 and 1
        The number of layers in the encoder and in the decoder.
    n_heads : int, default=2
        The number of attention heads. It must divide ``d_model``.
    patch_length : int, optional
        The number of time steps in each token. By default it is chosen from the length of the
        window and ``sp``. The paper uses 1.
    dropout : float, default=0.0
        The dropout rate on each layer's residual branches.
    label_length : int, optional
        The number of latest steps that the decoder reads before the horizon. The default is half
        the context.
    destationary : bool, "tau" or "delta", default=True
        The factors that attention uses: both (True), neither (False, which is ordinary attention),
        only the scale tau, or only the shift delta.
    attention_dropout : float, default=0.0
        The dropout rate on the attention weights.
    attention_scale : float, optional
        The factor on the attention logits. The default is ``1 / sqrt(key_size)``.
    key_size, value_size : int, optional
        The size of each head's keys and values. The default is ``d_model / n_heads``.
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
        """Return the de-stationary factors tau and delta for the latest window of each series.

        Both are averaged over a series' columns. Where ``destationary`` leaves one of them out,
        it has its neutral value: 1 for tau, and 0 for delta.

        Returns
        -------
        tau : pandas.DataFrame
            The scale of the logits. There is a row for each series, at its last time.
        delta : pandas.DataFrame
            The shift of the logits. There is a row for each series and patch, at the patch's last
            time.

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

        def tau_and_delta(batch: ValueBatch) -> torch.Tensor:
            """Return a row for each window: tau, and then delta for each past patch."""
            tau, delta = network.factors(batch)
            if tau is None:
                tau = batch.mean.new_ones(len(batch))
            if delta is None:
                delta = tau.new_zeros(len(batch), network.embed.n_past)
            return torch.column_stack([tau, delta])

        factors = inspected(self._predictor, tau_and_delta)
        last_ticks = self._series_state.panel.stops - 1
        index = self._series_state.schema.index(np.arange(len(last_ticks)), last_ticks)
        return (
            pd.DataFrame({"tau": factors[:, 0]}, index),
            pd.DataFrame({"delta": factors[:, 1:].ravel()}, self._patch_index()),
        )

    def attention_weights(self) -> pd.DataFrame:
        """Return the encoder's attention weights for the latest window of each series.

        They are averaged over a series' columns.

        Returns
        -------
        pandas.DataFrame
            There is a row for each series and attending patch, as in ``destationary_factors``, and
            a column for each layer, head and attended patch, oldest first. Within a row, the
            weights of one head add up to 1. If the network started from scratch and has never
            trained, the weights are NaN and a warning is given.

        Examples
        --------
        >>> model = NonstationaryTransformerForecaster().fit(y, fh=3)
        >>> list(model.attention_weights().columns.names)
        ['layer', 'head', 'patch']
        """
        self.check_is_fitted()
        network = cast(NonstationaryNetwork, self.network_)
        weights = inspected(self._predictor, network.attention_weights)
        # The axes become (series, attending patch, layer, head, attended patch).
        weights = np.moveaxis(weights, 3, 1)
        names = ["layer", "head", "patch"]
        columns = pd.MultiIndex.from_product([range(n) for n in weights.shape[2:]], names=names)
        return pd.DataFrame(weights.reshape(-1, len(columns)), self._patch_index(), columns)

    def _patch_index(self) -> pd.Index:
        """Return an index of the past patches of each series, labelled by their last times."""
        embed = cast(NonstationaryNetwork, self.network_).embed
        last_ticks = self._series_state.panel.stops - 1
        steps_back = np.arange(embed.n_past)[::-1] * embed.patch_length
        ticks = last_ticks[:, None] - steps_back
        series = np.arange(len(last_ticks)).repeat(embed.n_past)
        return self._series_state.schema.index(series, ticks.ravel())

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return the parameters of two tiny instances, for sktime's estimator checks."""
        tiny = {"d_model": 8, "n_layers": 1, "max_steps": 2, "batch_size": 4}
        plain_transformer = {
            "patch_length": 1,
            "seasonal_framing": False,
            "weights": None,
            "destationary": False,
        }
        return [tiny, tiny | plain_transformer]
