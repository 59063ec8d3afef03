"""The one way that kernels are compiled. Importing this module imports numba."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit`` that releases the GIL and caches on disk wherever it can write."""
    options = {"nogil": True, "error_model": "numpy"} | options

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # neither the install nor the user's cache folder is writable
            return numba.njit(**options)(function)

    return decorate


def prefetcher(*, cache_level: int) -> Any:
    """A ``prefetch(array, position)`` for kernels, which fills the cache of level 1, 2 or 3.

    The array is contiguous and the position is flat. No position can fault. Numba's disk cache
    does not notice an edit here: delete the callers' ``__pycache__`` after one.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array, position = arguments
        data = context.make_array(signature.args[0])(context, builder, array).data
        address = builder.bitcast(builder.gep(data, [position]), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        for_reading, locality, is_data = word(0), word(4 - cache_level), word(1)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, for_reading, locality, is_data])

    @intrinsic
    def prefetch(_: Any, array: Any, position: Any) -> Any:
        return numba.types.void(array, numba.types.intp), emit

    return prefetch
