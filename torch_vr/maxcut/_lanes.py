"""SIMD vectors for the kernels, as a numba type with ``+``, ``-`` and ``*``.

Numba unrolls a short loop over a vertex's coordinates into scalar code and keeps its sums in
memory. These values stay in registers, and LLVM splits them to fit whatever the processor has.
Loads and stores check no bounds. Numba's cache does not notice an edit to this file: delete
``__pycache__`` after one.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_CONTRACT = ("contract",)  # lets a product and a sum fuse


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"maxcut.Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _pointer(context: Any, builder: Any, kind: Any, arguments: Any, count: int) -> Any:
    array, at = arguments[:2]
    stored = ir.VectorType(context.get_value_type(kind.dtype), count)
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), stored.as_pointer())


def _shuffle(builder: Any, vector: Any, positions: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(positions)), list(positions))
    return builder.shuffle_vector(vector, vector, mask)


@intrinsic(prefer_literal=True)
def zeros(_: Any, array: Any, count: Any) -> Any:
    """``count`` zeros, of the type that `load` gives for ``array``."""
    lanes = Lanes(array.dtype, count.literal_value)
    return lanes(array, count), lambda context, *_: context.get_constant_null(lanes)


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, at: Any, count: Any) -> Any:
    """``count`` consecutive entries of a contiguous array, from the flat position ``at``."""
    lanes = Lanes(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, array, arguments, lanes.count)
        return builder.load(pointer, align=1)

    return lanes(array, types.intp, count), emit


@intrinsic
def put(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """The inverse of `load`."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, array, arguments, lanes.count)
        builder.store(arguments[2], pointer, align=1)

    return types.void(array, types.intp, lanes), emit


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes, whose number is a power of two."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        value = arguments[0]
        while half := value.type.count // 2:
            low, high = range(half), range(half, 2 * half)
            value = builder.fadd(_shuffle(builder, value, low), _shuffle(builder, value, high))
        return builder.extract_element(value, ir.IntType(32)(0))

    return lanes.dtype(lanes), emit


@intrinsic
def signs(_: Any, word: Any) -> Any:
    """One float32 lane for each bit of an integer: 1 where it is set, and −1 elsewhere."""
    lanes = Lanes(types.float32, word.bitwidth)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.VectorType(ir.IntType(1), lanes.count))
        kind = context.get_value_type(lanes)
        return builder.select(bits, kind([1.0] * lanes.count), kind([-1.0] * lanes.count))

    return lanes(word), emit


@intrinsic
def greater(_: Any, left: Any, right: Any) -> Any:
    """An integer whose bits are set in the lanes where ``left > right``."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(left.count))

    return types.Integer.from_bitwidth(left.count, signed=False)(left, right), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Give ``lanes <operation> lanes`` and ``lanes <operation> number`` a meaning."""

    @type_callable(operation)
    def result_type(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, Lanes) else None

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, Lanes, types.Float)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (lanes, other), (left, right) = signature.args, arguments
        if not isinstance(other, Lanes):
            number = context.cast(builder, right, other, lanes.dtype)
            first = builder.insert_element(left, number, ir.IntType(32)(0))
            right = _shuffle(builder, first, [0] * lanes.count)
        return getattr(builder, instruction)(left, right, flags=_CONTRACT)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
