"""What a parameter may be, stated in its annotation and checked at ``fit``."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cache
from numbers import Integral, Real
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

import numpy as np


@dataclass(frozen=True)
class Rule:
    description: str
    accepts: Callable[[Any], bool]


def whole(low: int, high: int) -> Rule:
    return Rule(
        f"a whole number from {low} to {high:,}",
        lambda x: isinstance(x, Integral) and not isinstance(x, bool) and low <= int(x) <= high,
    )


def real(description: str, accepts: Callable[[float], bool]) -> Rule:
    return Rule(
        description, lambda x: isinstance(x, Real) and math.isfinite(x) and accepts(float(x))
    )


MAX_LENGTH = 100_000
Flag = Annotated[bool, Rule("True or False", lambda x: isinstance(x, bool | np.bool_))]
Depth = Annotated[int, whole(1, 128)]
Size = Annotated[int, whole(1, 16_384)]
Length = Annotated[int, whole(1, MAX_LENGTH)]
Count = Annotated[int, whole(0, 10**9)]
Positive = Annotated[float, real("a number above 0", lambda x: x > 0)]
NonNegative = Annotated[float, real("a number from 0 up", lambda x: x >= 0)]
Rate = Annotated[float, real("a number from 0 to below 1", lambda x: 0 <= x < 1)]
Vocabulary = Annotated[
    int,
    Rule("an even number from 4 to 65,536", lambda x: whole(4, 2**16).accepts(x) and x % 2 == 0),
]
Orders = Annotated[
    int | Sequence[int],
    Rule(
        "a whole number from 0 to 12, or one for each column",
        lambda x: all(
            map(whole(0, 12).accepts, x if isinstance(x, list | tuple | np.ndarray) else [x])
        ),
    ),
]


def orders_for(order: int | Sequence[int], n_columns: int) -> tuple[int, ...]:
    orders = np.ravel(order).tolist() if np.ndim(order) else [int(order)] * n_columns  # type: ignore[arg-type]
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
    rules = list(_rules_in(hint))
    if rules and not any(rule.accepts(value) for rule in rules):
        allowed = ", or ".join(rule.description for rule in rules)
        raise ValueError(f"{name} must be {allowed}; got {value!r}.")


@cache
def _hints(owner: type) -> dict[str, Any]:
    hints = get_type_hints(owner, include_extras=True)
    return {field.name: hints[field.name] for field in fields(owner)}


def _rules_in(hint: Any) -> Iterator[Rule]:
    origin, arguments = get_origin(hint), get_args(hint)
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
    else:
        for argument in arguments:
            yield from _rules_in(argument)
