"""Validate parameters against rules that are written in their type annotations.

An estimator declares, for example, ``d_model: Size = 64``. ``Size`` is an ``int`` annotated with a
``Rule``, and ``check_parameters`` applies the rule at ``fit``. A union accepts what any of its
members accepts, so ``Size | None`` also allows None.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cache
from numbers import Integral, Real
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

import numpy as np


@dataclass(frozen=True)
class Rule:
    """A condition on a parameter's value."""

    description: str  # It completes the error message "<name> must be ...".
    accepts: Callable[[Any], bool]  # It tells whether a value is allowed.


def whole(low: int, high: int) -> Rule:
    """Return a rule for integers from ``low`` to ``high`` inclusive. True and False are refused."""

    def is_allowed(value: Any) -> bool:
        is_integer = isinstance(value, Integral) and not isinstance(value, bool)
        return is_integer and low <= int(value) <= high

    return Rule(f"a whole number from {low} to {high:,}", is_allowed)


def real(description: str, accepts: Callable[[float], bool]) -> Rule:
    """Return a rule for the finite real numbers that pass the test ``accepts``."""

    def is_allowed(value: Any) -> bool:
        return isinstance(value, Real) and math.isfinite(value) and accepts(float(value))

    return Rule(description, is_allowed)


def _is_vocabulary_size(value: Any) -> bool:
    return whole(4, 2**16).accepts(value) and value % 2 == 0


def _are_differencing_orders(value: Any) -> bool:
    orders = value if isinstance(value, list | tuple | np.ndarray) else [value]
    return all(whole(0, 12).accepts(order) for order in orders)


MAX_LENGTH = 100_000  # This is the longest context or horizon, in steps.

Flag = Annotated[bool, Rule("True or False", lambda x: isinstance(x, bool | np.bool_))]
Depth = Annotated[int, whole(1, 128)]  # This is for numbers of layers or heads.
Size = Annotated[int, whole(1, 16_384)]  # This is for widths and batch sizes.
Length = Annotated[int, whole(1, MAX_LENGTH)]  # This is for numbers of steps or paths.
Count = Annotated[int, whole(0, 10**9)]
Positive = Annotated[float, real("a number above 0", lambda x: x > 0)]
NonNegative = Annotated[float, real("a number from 0 up", lambda x: x >= 0)]
Rate = Annotated[float, real("a number from 0 to below 1", lambda x: 0 <= x < 1)]
Vocabulary = Annotated[int, Rule("an even number from 4 to 65,536", _is_vocabulary_size)]
Orders = Annotated[
    int | Sequence[int],
    Rule("a whole number from 0 to 12, or one for each column", _are_differencing_orders),
]


def orders_for(order: int | Sequence[int], n_columns: int) -> tuple[int, ...]:
    """Return an order of differencing for each column, from one for all or a list of them."""
    if np.ndim(order) == 0:
        return (int(order),) * n_columns  # type: ignore[arg-type]
    orders = np.ravel(order).tolist()
    if len(orders) != n_columns:
        raise ValueError(
            f"order has {len(orders)} entries for {n_columns} columns. Give one, or one for each."
        )
    return tuple(orders)


def check_parameters(estimator: Any) -> None:
    """Check each field of a dataclass against its annotation."""
    for name, hint in _hints(type(estimator)).items():  # type: ignore[arg-type]
        check(name, getattr(estimator, name), hint)


def check(name: str, value: Any, hint: Any) -> None:
    """Raise a ValueError that names the parameter, unless the annotation allows the value."""
    rules = list(_rules_in(hint))
    if rules and not any(rule.accepts(value) for rule in rules):
        allowed = ", or ".join(rule.description for rule in rules)
        raise ValueError(f"{name} must be {allowed}; got {value!r}.")


@cache
def _hints(owner: type) -> dict[str, Any]:
    """Return the annotation of each field of a dataclass, with its rules."""
    hints = get_type_hints(owner, include_extras=True)
    return {field.name: hints[field.name] for field in fields(owner)}


def _rules_in(hint: Any) -> Iterator[Rule]:
    """Yield the alternative rules in an annotation. ``Any`` has none, so it allows everything."""
    origin = get_origin(hint)
    arguments = get_args(hint)
    if origin is Annotated:
        yield arguments[1]
    elif origin is Literal:
        yield Rule(
            " or ".join(map(repr, arguments)), lambda x: isinstance(x, str) and x in arguments
        )
    elif hint is type(None):
        yield Rule("None", lambda x: x is None)
    elif hint is Any:
        return
    elif isinstance(hint, type):
        yield Rule(f"a {hint.__name__}", lambda x: isinstance(x, hint))
    else:  # This is a union, whose members are alternatives.
        for argument in arguments:
            yield from _rules_in(argument)
