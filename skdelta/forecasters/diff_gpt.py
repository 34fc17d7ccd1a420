"""Declare the DiffGPT forecaster. Its network is in ``networks/diff_gpt.py``.

Unlike the other four, it forecasts by sampling paths, and its quantiles come from those paths.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd

from skdelta.anomaly.likelihood import value_nll
from skdelta.forecasters.base import NeuralForecaster
from skdelta.forecasting.settings.token_family import TokenFamily
from skdelta.networks.diff_gpt import DiffGPTNetwork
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
    check,
    real,
)

_Share = Annotated[float, real("a number above 0, up to 1", lambda x: 0 < x <= 1)]
# These parameters may change after fit. Each is listed with the rule that checks it.
_SAMPLING_RULES = {"n_samples": Length, "temperature": NonNegative, "top_p": _Share}


@dataclass(kw_only=True, eq=False, repr=False)
class DiffGPTForecaster(NeuralForecaster):
    """A decoder-only transformer that samples the future one token at a time.

    A token is a binned difference of the series, in the MASH encoding of ``DiffTokenizer``.

    Parameters
    ----------
    d_model : int, default=32
        The width of the network: the number of features for each token.
    n_layers : int, default=2
        The number of transformer blocks.
    n_heads : int, default=2
        The number of attention heads. It must divide ``d_model``.
    dropout : float, default=0.0
        The dropout rate on each block's residual branches.
    vocab_size : int, default=256
        The number of different tokens. It must be even.
    order : int or list of int, optional
        The order of differencing, for all columns or for each. The default is 1, or 0 for data
        whose level does not persist.
    sigma : float, optional
        The width, in bins, of the soft target in the training loss. 0 gives plain cross-entropy.
        The default is ``vocab_size / 512``.
    attention_span : int, optional
        The number of latest steps that attention reads. Earlier steps of the context only set the
        bins and supply seasonal lags. The default is 24, or the whole context if
        ``seasonal_framing`` is off.
    mix_columns : bool, default=False
        Whether to interleave the columns in one sequence, so that they inform each other. Otherwise
        each column is a separate series, which is faster.
    n_samples : int, default=64
        The number of sample paths that the quantiles are estimated from.
    temperature : float, default=1.0
        The sampling temperature, which divides the logits. 0 is greedy decoding: there is one path,
        and the intervals come from the variance at each step.
    top_p : float, default=1.0
        The threshold of nucleus sampling: draws are from the likeliest tokens that together hold
        this much probability.
    gradient_checkpointing : bool, default=False
        Whether to recompute each block in the backward pass, which saves memory.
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
    top_p: _Share = 1.0
    gradient_checkpointing: Flag = False
    batch_size: Size = 32
    learning_rate: Positive = 1e-2

    _family = TokenFamily(
        DiffGPTNetwork,
        ("diff-gpt",),
        any_length=True,
        adjustable=("dropout", "n_samples", "temperature", "top_p", "gradient_checkpointing"),
        effort=0.5,
    )
    _published: ClassVar = {
        "d_model": 64,
        "n_heads": 4,
        "order": 1,
        "sigma": 2.0,
        "mix_columns": True,
        "temperature": 0.0,
        "weight_decay": 0.1,
        "calendar": False,
    }

    def with_sampling(
        self,
        top_p: float | None = None,
        temperature: float | None = None,
        n_samples: int | None = None,
    ) -> Self:
        """Return a copy of the fitted forecaster with other sampling settings, without training.

        The copy keeps the calibration that ``fit`` measured, so a lower ``top_p`` or
        ``temperature`` gives narrower intervals. To change a forecaster in place, assign to the
        attribute of the same name.

        Parameters
        ----------
        top_p, temperature, n_samples : optional
            These are as in the constructor. One that is left out keeps its value.

        Returns
        -------
        DiffGPTForecaster
            The fitted copy.

        Examples
        --------
        >>> fitted = DiffGPTForecaster().fit(y, fh=3)
        >>> fitted.with_sampling(top_p=0.9, n_samples=20).predict_samples().shape
        (60, 1)
        """
        self.check_is_fitted()
        copy = deepcopy(self)
        changes = {"top_p": top_p, "temperature": temperature, "n_samples": n_samples}
        for name, value in changes.items():
            if value is not None:
                setattr(copy, name, value)
        return copy

    def __setattr__(self, name: str, value: Any) -> None:
        """Apply a new sampling setting to the fitted model at once, since it needs no training."""
        if name in _SAMPLING_RULES and "_model" in vars(self):
            check(name, value, _SAMPLING_RULES[name])
            model = self._model
            settings = model.settings | {name: value}
            framing = self._family.framing(model.layout, settings, model.seed)
            self._model = replace(model, settings=settings, framing=framing)
            # The latest paths are cached for the series state, so a new state discards them.
            self._series_state = replace(self._series_state)
        super().__setattr__(name, value)

    def anomaly_scores(self, y: Any, X: Any = None) -> pd.DataFrame:
        """Score each value by its negative log-likelihood, given the values before it.

        Outside the likeliest 99% of values the score keeps rising, by 14 nats each time that the
        distance grows tenfold.

        Parameters
        ----------
        y, X
            The rows to score. If they continue the fitted series, the fitted rows are their
            context.

        Returns
        -------
        pandas.DataFrame
            The scores in nats, laid out like ``y``. A row with no value or no context gets NaN.

        Examples
        --------
        >>> scores = DiffGPTForecaster().fit(y).anomaly_scores(spiked)
        >>> int(scores.to_numpy().argmax())
        2
        """
        self.check_is_fitted()
        y, X = self._as_update(y, X)
        series_state = self._predictor.including(y, X).series_state
        rows = series_state.schema.locate(y.index, "y")
        scores = value_nll(self._model, series_state, rows)
        return pd.DataFrame(np.where(y.isna(), np.nan, scores), y.index, y.columns)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return the parameters of two tiny instances, for sktime's estimator checks."""
        tiny = {
            "d_model": 8,
            "n_layers": 1,
            "max_steps": 2,
            "batch_size": 4,
            "n_samples": 8,
            "weights": None,
        }
        return [tiny, tiny | {"mix_columns": True, "seasonal_framing": False, "temperature": 0.0}]
