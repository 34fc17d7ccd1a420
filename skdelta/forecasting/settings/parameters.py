"""Declare, document and check the parameters that all forecasters share.

Each parameter's annotation is also its check (see ``rules.py``). The docstring of
``SharedParameters`` becomes part of every estimator's, which is why it has no summary line.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Real
from os import PathLike
from typing import Annotated, Any, Literal

import numpy as np
import torch

from skdelta.networks.inputs import N_OTHER_PERIODS
from skdelta.rules import (
    MAX_LENGTH,
    Count,
    Flag,
    Length,
    NonNegative,
    Positive,
    Rule,
    Size,
    check_parameters,
    real,
    whole,
)


def limits(bounds: Sequence[float | None] | None) -> tuple[float, float]:
    """Return the parameter ``bounds`` as two floats, which are infinite where it sets no limit."""
    low, high = (None, None) if bounds is None else bounds
    return (-np.inf if low is None else float(low)), (np.inf if high is None else float(high))


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)


def _are_periods(value: Any) -> bool:
    is_short_list = _is_list(value) and 0 < len(value) <= 1 + N_OTHER_PERIODS
    return is_short_list and all(map(whole(1, MAX_LENGTH).accepts, value))


def _are_bounds(value: Any) -> bool:
    is_pair = _is_list(value) and len(value) == 2
    if not (is_pair and all(limit is None or isinstance(limit, Real) for limit in value)):
        return False
    low, high = limits(value)
    return low < high


def _are_signs(value: Any) -> bool:
    if not isinstance(value, dict):
        return False
    return all(isinstance(sign, Real) and sign in (1, -1) for sign in value.values())


_HoldOut = Annotated[
    float, real("a count of steps, or a share below 1", lambda x: x >= 0 and (x < 1 or x % 1 == 0))
]
_Periods = Annotated[
    Sequence[int], Rule(f"a list of up to {1 + N_OTHER_PERIODS} of those", _are_periods)
]
_Bounds = Annotated[tuple, Rule("a pair (low, high) of numbers or None, in order", _are_bounds)]
_Signs = Annotated[dict, Rule("a dict from columns of X to 1 or -1", _are_signs)]
_Seed = Annotated[int, whole(0, 2**64)]


@dataclass(kw_only=True, eq=False, repr=False)
class SharedParameters:
    """
    context_length : int, optional
        Past steps read. Chosen from the horizon, ``sp`` and the data's length.
    prediction_length : int, optional
        Steps trained for: the furthest step of the ``fh`` given to ``fit``, else chosen from
        ``sp``. Longer forecasts roll forward.
    sp : int or list of int, optional
        Seasonal period, several with the main one first, or 1 for none. Inferred from the index
        and the data.
    bounds : (low, high), optional
        Limits on every quantile and path. Either may be None.
    past_covariates : list, optional
        Columns of ``X`` that are not known in the future.
    signs : dict, optional
        The direction in which a column of ``X`` may act, such as ``{"price": -1}``: 1 if a rise
        never lowers the forecast, and -1 if it never raises it.
    holidays : str, calendar, list of dates or dict, optional
        A country such as "US", a subdivision such as "US-IL", a calendar of the ``holidays``
        package, the dates themselves, or a dict from dates to names. Their effects, and those of
        the days around them, are learnt from the history. It needs no ``X``.
    calendar : bool, default=True
        Use the time of day, week, month and year, where the data repeat them.
    log_scale : "auto" or bool, default="auto"
        Model positive series on a log scale: where their changes grow with their level, always,
        or never.
    non_negative : bool, default=True
        Keep forecasts at 0 or above for series that have never been negative, and treat sales as
        such: small counts are whole numbers, noisy ones get a demand model, and a stop may last.
    seasonal_framing : bool, default=True
        Learn offsets from seasonal naive, with simple forecasts to build on. If False, the
        network sees only standardised windows, as in its paper.
    weights : "auto", path or None, default="auto"
        What to start from: the shipped weights, a file that ``python -m skdelta.prior`` wrote, or
        None for a fit from scratch. A network with other parameters keeps the weights that fit it,
        and learns to imitate the pretrained one.
    max_steps : int, optional
        Most training steps; 0 forecasts with the starting weights. Grows with the amount of data.
        Unless it is set, under 50,000 values only the head of a pretrained network is fine-tuned.
    batch_size : int
        Windows in a step, for each worker; fewer in distillation, or if only the head is tuned.
    learning_rate, weight_decay : float
        Of the optimiser, schedule-free AdamW. A network that is pretrained throughout
        moves at 30% of the rate.
    max_time : float, optional
        Training budget in seconds.
    validation_size : int or float, optional
        Steps, or a share, held out from the end of each series; 0 for none. About 15%.
    patience : int, optional
        Evaluations without a better validation loss before training stops. 8 of about 20. A
        pretrained network has 3 of 8, and stops as soon as its gain is within the noise.
    refit : bool, default=True
        After restoring the best weights, train on with all the data, hold-out included.
    calibrate : bool, default=True
        Correct the quantiles conformally on the hold-out, and then on the rows of each update.
    device : str or torch.device, default="auto"
        Any torch device; "auto" is CUDA if present, else the CPU.
    compile : bool, default=False
        Train through ``torch.compile``, which needs a C++ compiler.
    n_workers : int or "numa", default=1
        Data-parallel training processes, or one for each NUMA node.
    pin_node : int, optional
        NUMA node to keep a single-process fit on.
    checkpoint : str or path, optional
        File that records training's progress and from which it resumes. Removed when done.
    random_state : int, RandomState or Generator, optional
        Makes fits repeat exactly.
    verbose : int, default=0
        1 shows progress bars, in training and in forecasting.

    Attributes
    ----------
    context_length_, prediction_length_, sp_ : int
        The values in use.
    periods_ : tuple of int
        All the periods, given or found, with ``sp_`` first.
    calendar_ : str
        The calendar that the time index was read as, in words.
    weights_ : str or None
        What the fit started from: "shipped", the path, "pretrain" or None.
    network_ : torch.nn.Module
        The trained network.
    history_ : pandas.DataFrame
        ``step``, ``training_loss`` and ``validation_loss`` at each evaluation.
    effects_ : pandas.DataFrame
        What each covariate and holiday does to each series: the keys, ``effect``, ``estimate``,
        ``standard_error`` and ``unit``, which is "per unit", "factor" or "elasticity".
    outliers_ : pandas.DataFrame
        Each value that was repaired: keys, time, ``column``, ``value`` and ``replacement``.
    """

    context_length: Length | None = None
    prediction_length: Size | None = None
    sp: Length | _Periods | None = None
    bounds: _Bounds | None = None
    past_covariates: list | tuple | str | None = None
    signs: _Signs | None = None
    holidays: Any = None
    calendar: Flag = True
    log_scale: Flag | Literal["auto"] = "auto"
    non_negative: Flag = True
    seasonal_framing: Flag = True
    weights: str | PathLike | None = "auto"
    max_steps: Count | None = None
    batch_size: Size = 64
    learning_rate: Positive = 5e-3
    weight_decay: NonNegative = 0.05
    max_time: Positive | None = None
    validation_size: _HoldOut | None = None
    patience: Length | None = None
    refit: Flag = True
    calibrate: Flag = True
    device: str | torch.device = "auto"
    compile: Flag = False
    n_workers: Annotated[int, whole(1, 1024)] | Literal["numa"] = 1
    pin_node: Count | None = None
    checkpoint: str | PathLike | None = None
    random_state: _Seed | np.random.RandomState | np.random.Generator | None = None
    verbose: Count | Flag = 0


_SHARED = {field.name for field in fields(SharedParameters)}


def own_parameters(parameters: SharedParameters) -> dict[str, Any]:
    """Return the values of the parameters that an estimator adds to the shared ones."""
    return {name: getattr(parameters, name) for name in own_defaults(parameters)}


def own_defaults(parameters: SharedParameters) -> dict[str, Any]:
    """Return the defaults of the parameters that an estimator adds to the shared ones."""
    return {field.name: field.default for field in fields(parameters) if field.name not in _SHARED}


def check_together(parameters: SharedParameters) -> None:
    """Raise an error if any parameter is invalid, or if two of them conflict."""
    check_parameters(parameters)
    hyperparameters = own_parameters(parameters)
    d_model = hyperparameters.get("d_model", 1)
    n_heads = hyperparameters.get("n_heads", 1)
    if d_model % n_heads:
        raise ValueError(f"d_model ({d_model}) must be divisible by n_heads ({n_heads}).")
    if parameters.pin_node is not None and parameters.n_workers != 1:
        raise ValueError("pin_node pins a single process. Set n_workers=1 or pin_node=None.")
