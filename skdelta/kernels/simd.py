"""A numba type for sixteen float32 values in vector registers.

LLVM does not vectorise loops as short as a row of the state, so the kernel spells vectors out.
They lower to whatever the processor has: AVX-512, AVX2 or NEON. The kernel's compiled code is
cached by the date of ``recurrence_loops.py`` alone: touch that file after changing this one.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from skdelta.kernels.sizes import LANES

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_FAST = ("contract", "reassoc")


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
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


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
        return builder.load(_pointer(context, builder, signature, args), align=4)

    return _lanes(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, signature, args), align=4)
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
