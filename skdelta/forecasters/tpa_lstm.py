"""Declare the TPA-LSTM forecaster. Its network is in ``networks/tpa_lstm.py``."""

from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
from torch import Tensor

from skdelta.forecasters.base import NeuralForecaster
from skdelta.forecasting.reports.inspection import inspected
from skdelta.forecasting.settings.family import Family
from skdelta.networks.base import ValueBatch
from skdelta.networks.tpa_lstm import TPALSTMNetwork
from skdelta.rules import Count, Depth, Flag, Rate, Size


@dataclass(kw_only=True, eq=False, repr=False)
class TPALSTMForecaster(NeuralForecaster):
    """An LSTM with temporal pattern attention (TPA) over its own hidden features.

    With the shipped weights it reads one column at a time. Trained from scratch, it reads all the
    columns together.

    Parameters
    ----------
    d_model : int, default=32
        The width of the embedding and of the hidden state.
    n_layers : int, default=1
        The number of stacked LSTM layers.
    patch_length : int, optional
        The number of time steps in each token. By default it is chosen from the length of the
        window and ``sp``. The paper uses 1.
    dropout : float, default=0.0
        The dropout rate before the LSTM and after the attention.
    use_attention : bool, default=True
        Whether to use the attention. If False, this is a plain LSTM, which forecasts from its last
        hidden state alone.
    n_filters : int, default=32
        The number of convolutional filters that detect patterns. Each is as long as the context.
    filter_size : int, default=1
        The number of hidden features that a filter spans, at most ``d_model``.
    ar_length : int, default=24
        The number of latest steps that the linear autoregressive term reads. 0 turns it off.
    {shared}

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from skdelta import TPALSTMForecaster
    >>> model = TPALSTMForecaster(max_steps=10, random_state=0)
    >>> model.fit(load_airline(), fh=[1, 2, 3]).attention_weights().shape
    (1, 32)
    """

    d_model: Size = 32
    n_layers: Depth = 1
    patch_length: Size | None = None
    dropout: Rate = 0.0
    use_attention: Flag = True
    n_filters: Size = 32
    filter_size: Size = 1
    ar_length: Count = 24

    _family = Family(
        TPALSTMNetwork,
        ("tpa-lstm", "head"),
        mixes_columns=True,
        output_layers=("head.", "autoregression."),
    )
    _published: ClassVar = {"patch_length": 1, "calendar": False}

    def attention_weights(self) -> pd.DataFrame:
        """Return the attention weight of each hidden feature, for the latest window of a series.

        Returns
        -------
        pandas.DataFrame
            There is a row for each series, averaged over its columns, and a column for each hidden
            feature. The weights lie between 0 and 1, and need not add up to 1. If the network
            started from scratch and has never trained, they are NaN and a warning is given.

        Examples
        --------
        >>> model = TPALSTMForecaster().fit(y, fh=3)
        >>> model.attention_weights().shape
        (1, 32)
        """
        self.check_is_fitted()
        network = cast(TPALSTMNetwork, self.network_)
        if network.attention is None:
            raise ValueError("A plain LSTM has no attention weights. Fit with use_attention=True.")

        def attention_of(batch: ValueBatch) -> Tensor:
            past_tokens, _ = network.embed(batch)
            _, weights = network.attend(past_tokens)
            return weights

        weights = inspected(self._predictor, attention_of)
        last_ticks = self._series_state.panel.stops - 1
        index = self._series_state.schema.index(np.arange(len(last_ticks)), last_ticks)
        return pd.DataFrame(weights, index).rename_axis(columns="hidden_feature")

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.filter_size > self.d_model:
            raise ValueError(
                f"filter_size ({self.filter_size}) must be at most d_model ({self.d_model})."
            )

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return the parameters of two tiny instances, for sktime's estimator checks."""
        tiny = {"d_model": 8, "n_filters": 4, "max_steps": 2, "batch_size": 4}
        return [tiny, tiny | {"n_layers": 2, "filter_size": 3, "patch_length": 1, "ar_length": 0}]
