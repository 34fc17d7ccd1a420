from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from skdelta.forecasters.base import NeuralForecaster
from skdelta.forecasting.reports.inspection import inspected
from skdelta.forecasting.settings.family import Family
from skdelta.networks.tpa_lstm import TPALSTMNetwork
from skdelta.rules import Count, Depth, Flag, Rate, Size


@dataclass(kw_only=True, eq=False, repr=False)
class TPALSTMForecaster(NeuralForecaster):
    """An LSTM that attends to temporal patterns in its own hidden features.

    Its shipped weights read a column at a time. From scratch it reads all columns together.

    Parameters
    ----------
    d_model : int, default=32
        Width of the embedding and of the hidden state.
    n_layers : int, default=1
        Stacked LSTM layers.
    patch_length : int, optional
        Steps in a token; 1 is the published form. Chosen from the window and ``sp``.
    dropout : float, default=0.0
        Dropout before the LSTM and after the attention.
    use_attention : bool, default=True
        If False, it is a plain LSTM, whose last hidden state alone makes the forecast.
    n_filters : int, default=32
        Pattern filters, each as long as the context.
    filter_size : int, default=1
        Hidden features that a filter spans, up to ``d_model``.
    ar_length : int, default=24
        Latest steps that the linear autoregressive term reads; 0 for none.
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
        """How far the network attends to each hidden feature, at the end of each series.

        Returns
        -------
        pandas.DataFrame
            A row for each series, averaged over its columns, and a column for each hidden feature.
            Weights lie between 0 and 1, and need not add up to 1. NaN, with a warning, if the
            network is from scratch and has never trained.

        Examples
        --------
        >>> model = TPALSTMForecaster().fit(y, fh=3)
        >>> model.attention_weights().shape
        (1, 32)
        """
        self.check_is_fitted()
        network, stops = cast(TPALSTMNetwork, self.network_), self._context.panel.stops
        if network.attention is None:
            raise ValueError("A plain LSTM has no attention weights. Fit with use_attention=True.")
        weights = inspected(self._predictor, lambda x: network.attend(network.embed(x)[0])[1])
        index = self._context.schema.index(np.arange(len(stops)), stops - 1)
        return pd.DataFrame(weights, index).rename_axis(columns="hidden_feature")

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.filter_size > self.d_model:
            raise ValueError(
                f"filter_size ({self.filter_size}) must be at most d_model ({self.d_model})."
            )

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        tiny = {"d_model": 8, "n_filters": 4, "max_steps": 2, "batch_size": 4}
        return [tiny, tiny | {"n_layers": 2, "filter_size": 3, "patch_length": 1, "ar_length": 0}]
