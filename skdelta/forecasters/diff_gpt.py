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
_SAMPLING = {"n_samples": Length, "temperature": NonNegative, "top_p": _Share}


@dataclass(kw_only=True, eq=False, repr=False)
class DiffGPTForecaster(NeuralForecaster):
    """A decoder-only transformer over MASH tokens, which draws the future token by token.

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
        Interleave the columns in one sequence, so that they inform each other. Otherwise
        each is a series of its own, which is faster.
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
        """Copy the fitted forecaster, to draw its paths in another way with no new training.

        The copy keeps the calibration that ``fit`` measured, so sampling that is more cautious
        gives narrower intervals. Assigning one of these attributes changes a forecaster in place.

        Parameters
        ----------
        top_p, temperature, n_samples : optional
            As for the constructor. One that is left out stays as it is.

        Returns
        -------
        DiffGPTForecaster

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
        """Sampling needs no training, so a fitted forecaster takes up a new value at once."""
        if name in _SAMPLING and "_model" in vars(self):
            check(name, value, _SAMPLING[name])
            model, settings = self._model, self._model.settings | {name: value}
            framing = self._family.framing(model.layout, settings, model.seed)
            self._model = replace(model, settings=settings, framing=framing)
            self._context = replace(self._context)  # the last paths are cached under the old one
        super().__setattr__(name, value)

    def anomaly_scores(self, y: Any, X: Any = None) -> pd.DataFrame:
        """The negative log-likelihood of each value, given those before it.

        Past the likeliest 99% it rises steadily: by 14 nats for ten times the distance.

        Parameters
        ----------
        y, X
            Rows to score. Where they continue the fitted series, that gives them their context.

        Returns
        -------
        pandas.DataFrame
            In nats, laid out as ``y`` is. NaN where there is no value or no context.

        Examples
        --------
        >>> scores = DiffGPTForecaster().fit(y).anomaly_scores(spiked)
        >>> int(scores.to_numpy().argmax())
        2
        """
        self.check_is_fitted()
        y, X = self._as_update(y, X)
        context = self._predictor.including(y, X).context
        scores = value_nll(self._model, context, context.schema.locate(y.index, "y"))
        return pd.DataFrame(np.where(y.isna(), np.nan, scores), y.index, y.columns)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        tiny = {
            "d_model": 8,
            "n_layers": 1,
            "max_steps": 2,
            "batch_size": 4,
            "n_samples": 8,
            "weights": None,
        }
        return [tiny, tiny | {"mix_columns": True, "seasonal_framing": False, "temperature": 0.0}]
