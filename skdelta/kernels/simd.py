"""Give numba a SIMD vector of sixteen float32 values, and the operations that the loops need.

LLVM does not vectorise loops as short as a row of the recurrent state, so the loops use explicit
vectors. These compile to whatever the processor has: AVX-512, AVX2 or NEON. Each of a vector's
sixteen values is a "lane", and ``+``, ``-``, ``*`` and ``/`` act on each lane separately.

A function marked ``@intrinsic`` runs at compile time. It returns its signature and a function
``build``, which emits its LLVM instructions. Its first parameter is numba's typing context, which
callers do not pass. No function here checks the bounds of an array.

numba caches compiled code by the date of that code's own file alone, so touch the ``*_loops.py``
files after changing this one.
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
_INT32_VECTOR = ir.VectorType(ir.IntType(32), LANES)
_INT16_VECTOR = ir.VectorType(ir.IntType(16), LANES)
# These flags let LLVM fuse a multiplication with an addition, and reorder sums.
_FAST_MATH = ("contract", "reassoc")
# numba's reference counting (_nrt) is off, since it would cost more than the arithmetic. As a
# result, no loop can allocate an array.
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy"}
# This decorator compiles a small helper into each of its callers.
inlined = numba.njit(forceinline=True, **_OPTIONS)


def compiled(function: Callable[..., None]) -> Any:
    """Compile a loop on its first call, and cache the machine code on disk if that is possible."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # There is no folder in which the cache can be written.
        return numba.njit(**_OPTIONS)(function)


class _Lanes(types.Type):
    """numba's type for a vector."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    """The representation of that type in LLVM."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _vector_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit a pointer to the vector that starts at position ``args[1]`` of the array ``args[0]``."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    vector = _INT16_VECTOR if _is_bfloat16(signature) else _VECTOR
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


def _is_bfloat16(signature: Any) -> bool:
    """Tell whether the array holds bfloat16, whose bits come as int16 since numpy lacks it."""
    return bool(signature.args[0].dtype == types.int16)


def _int32_constant(number: int) -> Any:
    return ir.Constant(_INT32_VECTOR, [number] * LANES)


def _shuffle_mask(lanes: list[int]) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """Emit a vector that is made of these lanes of another, in this order."""
    return builder.shuffle_vector(vector, vector, _shuffle_mask(lanes))


def _splat(builder: Any, number: Any) -> Any:
    """Emit a vector with this number in every lane."""
    first = builder.insert_element(cgutils.get_null_value(_VECTOR), number, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * LANES)


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Return the vector that starts at this position of a flat float32 or bfloat16 array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = builder.load(_vector_pointer(context, builder, signature, args), align=2)
        if _is_bfloat16(signature):
            # A bfloat16 is the upper 16 bits of a float32.
            bits = builder.shl(builder.zext(vector, _INT32_VECTOR), _int32_constant(16))
            return builder.bitcast(bits, _VECTOR)
        return vector

    return _lanes(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """Write a vector from this position of a flat float32 or bfloat16 array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = args[2]
        if _is_bfloat16(signature):
            # Adding half of the last kept bit rounds to the nearest bfloat16.
            rounded = builder.add(builder.bitcast(bits, _INT32_VECTOR), _int32_constant(0x8000))
            bits = builder.trunc(builder.lshr(rounded, _int32_constant(16)), _INT16_VECTOR)
        builder.store(bits, _vector_pointer(context, builder, signature, args), align=2)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), build


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """Return a vector with this number in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _splat(builder, args[0])

    return _lanes(types.float32), build


@intrinsic
def load_splat(_: Any, array: Any, position: Any) -> Any:
    """Return a vector with ``array[position]`` in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return _splat(builder, builder.load(builder.gep(data, [args[1]])))

    return _lanes(array, types.intp), build


@intrinsic
def sum_rows(_: Any, square: Any) -> Any:
    """Return a vector whose lane ``i`` is the sum of row ``i`` of a flat 16 by 16 array.

    This costs a third as much as calling ``sum_lanes`` on each row.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = []
        for i in range(LANES):
            array_and_start = [args[0], ir.IntType(64)(i * LANES)]
            pointer = _vector_pointer(context, builder, signature, array_and_start)
            rows.append(builder.load(pointer, align=4))
        # Each round of this butterfly merges pairs of rows. A lane takes its own position from one
        # row of the pair, and adds the lane that lies ``half`` away in that same row. In a shuffle
        # of two vectors, the lanes of the second are numbered from LANES.
        while len(rows) > 1:
            half = len(rows) // 2
            own_lanes = [i + LANES if i & half else i for i in range(LANES)]
            own_mask = _shuffle_mask(own_lanes)
            partner_mask = _shuffle_mask([i ^ half for i in own_lanes])
            rows = [
                builder.fadd(
                    builder.shuffle_vector(first, second, own_mask),
                    builder.shuffle_vector(first, second, partner_mask),
                )
                for first, second in zip(rows[:half], rows[half:], strict=True)
            ]
        return rows[0]

    return _lanes(square), build


@intrinsic
def sum_lanes(_: Any, vector: Any) -> Any:
    """Return the sum of the lanes, by repeatedly adding the upper half to the lower half."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        folded = args[0]
        width = LANES
        while width > 1:
            width //= 2
            lower = _shuffle(builder, folded, list(range(width)))
            upper = _shuffle(builder, folded, list(range(width, 2 * width)))
            folded = builder.fadd(lower, upper)
        return builder.extract_element(folded, ir.IntType(32)(0))

    return types.float32(_lanes), build


@intrinsic
def clamp(_: Any, vector: Any, low: Any, high: Any) -> Any:
    """Limit each lane to lie between the same lanes of the vectors ``low`` and ``high``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, low, high = args
        x = builder.select(builder.fcmp_ordered("<", x, low), low, x)
        return builder.select(builder.fcmp_ordered(">", x, high), high, x)

    return _lanes(_lanes, _lanes, _lanes), build


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    """Return the square root of each lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32")
        return builder.call(root, args)

    return _lanes(_lanes), build


@intrinsic
def is_less(_: Any, left: Any, right: Any) -> Any:
    """Return 1 in the lanes where ``left < right``, and 0 in the others."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.uitofp(builder.fcmp_ordered("<", *args), _VECTOR)

    return _lanes(_lanes, _lanes), build


@intrinsic
def _floor_and_power(_: Any, vector: Any) -> Any:
    """Return ``floor(x)`` and ``2 ** (floor(x) - 127)``, for lanes from 1 to 254.

    The power is made by writing the whole number into the exponent bits of a float32.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = builder.fptosi(args[0], _INT32_VECTOR)
        power = builder.bitcast(builder.shl(whole, _int32_constant(23)), _VECTOR)
        parts = builder.sitofp(whole, _VECTOR), power
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_lanes, 2)(_lanes), build


def _define_operator(python_operator: Any, instruction: str) -> None:
    """Make a Python operator on two vectors compile to this LLVM instruction."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=_FAST_MATH)

        return _lanes(_lanes, _lanes), build

    @overload(python_operator, strict=False)
    def on_lanes(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if left == right == _lanes else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@inlined
def exp(x: Any) -> Any:
    """Return the exponential of each lane, after clamping it to between -40 and 40.

    This writes ``x = n log(2) + rest`` with a whole ``n``, so that ``exp(x) = 2**n exp(rest)``.
    The rest is small, so its Taylor series is accurate at degree 6.
    """
    exponent = clamp(x, splat(-40.0), splat(40.0)) * splat(
        1.4426950408889634
    )  # This is 1 / log(2).
    # 127 is the bias of a float32's exponent, and the further 0.5 makes the floor round to nearest.
    biased_n, power = _floor_and_power(exponent + splat(127.5))
    rest = (exponent - (biased_n - splat(127.0))) * splat(0.6931471805599453)  # This is log(2).
    series = splat(1 / 24) + rest * (splat(1 / 120) + rest * splat(1 / 720))
    series = splat(1.0) + rest * (splat(1 / 2) + rest * (splat(1 / 6) + rest * series))
    return power * (splat(1.0) + rest * series)


@inlined
def sigmoid(x: Any) -> Any:
    return splat(1.0) / (splat(1.0) + exp(splat(0.0) - x))


@inlined
def dot(left: ndarray, left_start: int, right: ndarray, right_start: int, length: int) -> Any:
    """Return the dot product of two runs of numbers, whose length is a multiple of ``LANES``."""
    products = load(left, left_start) * load(right, right_start)
    for i in range(LANES, length, LANES):
        products = products + load(left, left_start + i) * load(right, right_start + i)
    return sum_lanes(products)


def aligned_arrays(*lengths: int) -> tuple[ndarray, ...]:
    """Return empty float32 arrays of at least these lengths, each starting on a cache line."""
    padded_lengths = [length + -length % LANES for length in lengths]
    edges = list(accumulate(padded_lengths, initial=0))
    memory = np.empty(edges[-1] + LANES, np.float32)
    # A cache line is 64 bytes, which is one vector of 4-byte floats.
    floats_to_next_line = -memory.ctypes.data // 4 % LANES
    memory = memory[floats_to_next_line:]
    return tuple(memory[start:stop] for start, stop in pairwise(edges))
