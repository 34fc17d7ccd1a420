"""A numba type for sixteen float32 values in vector registers.

LLVM does not vectorise loops as short as a row of the state, so the kernel spells vectors out.
They lower to whatever the processor has: AVX-512, AVX2 or NEON. Compiled code is cached by the
date of its own file alone: touch the ``*_loops.py`` files after changing this one.
"""

import operator
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy import ndarray

from skdelta.kernels.sizes import LANES

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_WORDS, _HALF_WORDS = (ir.VectorType(ir.IntType(bits), LANES) for bits in (32, 16))
_FAST = ("contract", "reassoc")
# Without reference counts, which would cost more than the arithmetic; so no loop allocates.
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy"}
inlined = numba.njit(forceinline=True, **_OPTIONS)


def compiled(function: Callable[..., None]) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**_OPTIONS)(function)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    vector = _HALF_WORDS if _is_bfloat16(signature) else _VECTOR
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


def _is_bfloat16(signature: Any) -> bool:
    """numpy has no such type, so its bits come as int16."""
    return bool(signature.args[0].dtype == types.int16)


def _words(number: int) -> Any:
    return ir.Constant(_WORDS, [number] * LANES)


def _mask(picks: list[int]) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _mask(picks))


def _splat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(cgutils.get_null_value(_VECTOR), number, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * LANES)


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """The lanes that begin at a flat position of a contiguous array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = builder.load(_pointer(context, builder, signature, args), align=2)
        if _is_bfloat16(signature):
            return builder.bitcast(builder.shl(builder.zext(vector, _WORDS), _words(16)), _VECTOR)
        return vector

    return _lanes(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = args[2]
        if _is_bfloat16(signature):
            rounded = builder.add(builder.bitcast(bits, _WORDS), _words(0x8000))
            bits = builder.trunc(builder.lshr(rounded, _words(16)), _HALF_WORDS)
        builder.store(bits, _pointer(context, builder, signature, args), align=2)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), build


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """One number in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _splat(builder, args[0])

    return _lanes(types.float32), build


@intrinsic
def spread(_: Any, array: Any, at: Any) -> Any:
    """The number at a flat position, in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return _splat(builder, builder.load(builder.gep(data, [args[1]])))

    return _lanes(array, types.intp), build


@intrinsic
def row_totals(_: Any, square: Any) -> Any:
    """The sum of each of the first sixteen vectors, at a third of the cost of ``total`` on each."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = ([args[0], ir.IntType(64)(i * LANES)] for i in range(LANES))
        rows = [builder.load(_pointer(context, builder, signature, at), align=4) for at in places]
        while half := len(rows) // 2:
            # Each lane adds a neighbour ``half`` away: from one row here, from another there.
            own = [i + LANES * bool(i & half) for i in range(LANES)]
            masks = [_mask(own), _mask([i ^ half for i in own])]
            rows = [
                builder.fadd(*(builder.shuffle_vector(a, b, mask) for mask in masks))
                for a, b in zip(rows[:half], rows[half:], strict=True)
            ]
        return rows[0]

    return _lanes(square), build


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        folded, width = args[0], LANES
        while width := width // 2:
            halves = (list(range(start, start + width)) for start in (0, width))
            folded = builder.fadd(*(_shuffle(builder, folded, half) for half in halves))
        return builder.extract_element(folded, ir.IntType(32)(0))

    return types.float32(_lanes), build


@intrinsic
def clamp(_: Any, vector: Any, low: Any, high: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, low, high = args
        x = builder.select(builder.fcmp_ordered("<", x, low), low, x)
        return builder.select(builder.fcmp_ordered(">", x, high), high, x)

    return _lanes(_lanes, _lanes, _lanes), build


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32")
        return builder.call(root, args)

    return _lanes(_lanes), build


@intrinsic
def is_less(_: Any, left: Any, right: Any) -> Any:
    """1 or 0 in each lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.uitofp(builder.fcmp_ordered("<", *args), _VECTOR)

    return _lanes(_lanes, _lanes), build


@intrinsic
def _floor_and_power(_: Any, vector: Any) -> Any:
    """For lanes from 1 to 254: their whole parts, and the floats with those exponent fields."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = builder.fptosi(args[0], _WORDS)
        power = builder.bitcast(builder.shl(whole, _words(23)), _VECTOR)
        parts = builder.sitofp(whole, _VECTOR), power
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_lanes, 2)(_lanes), build


def _define(python_operator: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=_FAST)

        return _lanes(_lanes, _lanes), build

    @overload(python_operator, strict=False)
    def on_lanes(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if left == right == _lanes else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@inlined
def exp(x: Any) -> Any:
    """Of lanes taken to within 40 of 0: a power of two, times a short series in what is left."""
    exponent = clamp(x, splat(-40.0), splat(40.0)) * splat(1.4426950408889634)
    field, power = _floor_and_power(exponent + splat(127.5))
    rest = (exponent - (field - splat(127.0))) * splat(0.6931471805599453)
    series = splat(1 / 24) + rest * (splat(1 / 120) + rest * splat(1 / 720))
    series = splat(1.0) + rest * (splat(1 / 2) + rest * (splat(1 / 6) + rest * series))
    return power * (splat(1.0) + rest * series)


@inlined
def sigmoid(x: Any) -> Any:
    return splat(1.0) / (splat(1.0) + exp(splat(0.0) - x))


@inlined
def dot(left: ndarray, at: int, right: ndarray, to: int, length: int) -> Any:
    products = load(left, at) * load(right, to)
    for i in range(LANES, length, LANES):
        products = products + load(left, at + i) * load(right, to + i)
    return total(products)


def aligned(*lengths: int) -> tuple[ndarray, ...]:
    """Room for so many floats, each part beginning on a cache line."""
    edges = list(accumulate((-(-n // LANES) * LANES for n in lengths), initial=0))
    space = np.empty(edges[-1] + LANES, np.float32)
    space = space[-space.ctypes.data // 4 % LANES :]
    return tuple(space[start:stop] for start, stop in pairwise(edges))
