"""How every kernel is compiled: on first use, and cached on disk where a folder is writable."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """`numba.njit`, without fastmath: reordered sums would flip ties.

    A kernel cannot allocate. That would double its time to compile, and numpy asks for huge pages where numba does not.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    compiled: Any = numba.njit(function, **options)
    with contextlib.suppress(Exception):  # there is no folder to cache in, or numba's private classes have changed
        from nslpa_spark.kernels.cache import KernelCache

        compiled._cache = KernelCache(function)
    return cast(_Function, compiled)


def writable_int64(values: Array) -> Array:
    """Return the values in the one form for which a kernel is compiled. `np.require` takes ten times as long."""
    values = np.ascontiguousarray(values, np.int64)
    return values if values.flags.writeable else values.copy()


def awaits_cache(compiled: Any) -> bool:
    """Whether a kernel has no entry yet, and could have one. The entry may be another processor's."""
    with contextlib.suppress(OSError, AttributeError):
        return bool(compiled._cache.can_be_filled())
    return False


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> tuple:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        place = context.cast(builder, arguments[1], signature.args[1], numba.intp)
        address, word = builder.bitcast(builder.gep(start, [place]), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, word(0), word(3), word(1)])  # for reading, into every cache level, as data

    return numba.void(array, index), generate


# prefetch(array, index), inside a kernel: start loading that entry into the cache. An index out of range does no harm.
# Graph kernels wait for memory most of the time, and this lets them wait for many entries at once.
prefetch: Callable[[Array, Any], None] = _prefetch  # type: ignore[assignment]


@intrinsic
def _word_at(_: Any, array: Any, byte: Any) -> tuple:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.gep(builder.bitcast(start, cgutils.voidptr_t), [arguments[1]])
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return numba.uint64(array, numba.uint64), generate


# word_at(array, byte), inside a kernel: the 8 bytes from that one on, which must all be in the array.
word_at: Callable[[Array, Any], np.uint64] = _word_at  # type: ignore[assignment]
