"""The operations of `packs` as vector instructions, through numba's interface for extensions.

A pack is an LLVM vector of doubles; a complex one alternates real and imaginary parts, as numpy
stores them. LLVM splits the vector where the processor's registers are narrower.

Importing this module raises ImportError or AttributeError if numba lacks a name that it uses.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core.base import BaseContext
from numba.core.cgutils import get_item_pointer
from numba.extending import lower_builtin, models, register_model, type_callable

operator.attrgetter("make_array", "cast", "get_dummy_value")(BaseContext)


def _has_wide_registers() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot ask this kind of processor.
        return False


LANES = 8 if _has_wide_registers() and not numba.config.CPU_NAME else 4  # type: ignore[attr-defined]

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)
_FUSED = ("contract",)


class _Pack(types.Type):
    def __init__(self, entry: Any) -> None:
        self.entry = entry
        super().__init__(f"pack({entry})")


@register_model(_Pack)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Pack) -> None:
        super().__init__(manager, kind, _VECTOR)


_REAL, _COMPLEX = _Pack(types.float64), _Pack(types.complex128)


def _shuffle(builder: Any, vector: Any, source: Callable[[int], int]) -> Any:
    """Return the vector whose lane k is lane ``source(k)`` of `vector`."""
    order = ir.Constant(ir.VectorType(_INDEX, LANES), [source(k) for k in range(LANES)])
    return builder.shuffle_vector(vector, vector, order)


def _spread(builder: Any, number: Any) -> Any:
    blank = ir.Constant(ir.VectorType(number.type, LANES), ir.Undefined)
    return _shuffle(builder, builder.insert_element(blank, number, _INDEX(0)), lambda k: 0)


def _blend(builder: Any, even: Any, odd: Any) -> Any:
    is_even = ir.Constant(ir.VectorType(ir.IntType(1), LANES), [1, 0] * (LANES // 2))
    return builder.select(is_even, even, odd)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row = context.make_array(signature.args[0])(context, builder, arguments[0])
    at = context.cast(builder, arguments[1], signature.args[1], types.intp)
    pointer = get_item_pointer(context, builder, signature.args[0], row, [at])
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=8)


def _load_from(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    at, first = (
        context.cast(builder, arguments[k], signature.args[k], types.int64) for k in (1, 2)
    )
    parts = 2 if signature.return_type == _COMPLEX else 1
    entries = ir.Constant(ir.VectorType(at.type, LANES), [k // parts for k in range(LANES)])
    kept = builder.icmp_signed(">=", entries, _spread(builder, builder.sub(first, at)))
    return builder.select(kept, _load(context, builder, signature, arguments), _VECTOR(None))


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


def _filled(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    if signature.return_type == _REAL:
        return _spread(builder, arguments[0])
    real, imag = (_spread(builder, builder.extract_value(arguments[0], k)) for k in (0, 1))
    return _blend(builder, real, imag)


def _conjugate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fmul(arguments[0], _VECTOR([1.0, -1.0] * (LANES // 2)))


def _products(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    a, b = arguments
    real, imag = _shuffle(builder, b, lambda k: k & ~1), _shuffle(builder, b, lambda k: k | 1)
    straight = builder.fmul(real, a, flags=_FUSED)
    crossed = builder.fmul(imag, _shuffle(builder, a, lambda k: k ^ 1))
    even, odd = (each(straight, crossed, flags=_FUSED) for each in (builder.fadd, builder.fsub))
    return _blend(builder, even, odd)


def _real_products(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fmul(*arguments, flags=_FUSED)


def _total(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector, is_real = arguments[0], signature.args[0] == _REAL
    for distance in (4, 2, 1):
        if distance < LANES and (distance > 1 or is_real):
            vector = builder.fadd(vector, _shuffle(builder, vector, distance.__xor__))
    if is_real:
        return builder.extract_element(vector, _INDEX(0))
    number = context.get_value_type(types.complex128)(ir.Undefined)
    for k in (0, 1):
        number = builder.insert_value(number, builder.extract_element(vector, _INDEX(k)), k)
    return number


def _add(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fadd(*arguments, flags=_FUSED)


def _subtract(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.fsub(*arguments, flags=_FUSED)


def _scale(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    number, pack = arguments
    if signature.args[0] == types.float64:
        return builder.fmul(_spread(builder, number), pack, flags=_FUSED)
    real, imag = (_spread(builder, builder.extract_value(number, k)) for k in (0, 1))
    swapped = _shuffle(builder, pack, lambda k: k ^ 1)
    times_j = builder.fmul(swapped, _VECTOR([-1.0, 1.0] * (LANES // 2)))
    parts = builder.fmul(real, pack, flags=_FUSED), builder.fmul(imag, times_j, flags=_FUSED)
    return builder.fadd(*parts, flags=_FUSED)


def _pack_of(row: Any) -> _Pack | None:
    is_row = isinstance(row, types.Array) and row.ndim == 1 and row.layout == "C"
    return _Pack(row.dtype) if is_row and row.dtype in (types.float64, types.complex128) else None


def _same(a: Any, b: Any) -> Any:
    return a if isinstance(a, _Pack) and a == b else None


def _scaled(number: Any, pack: Any) -> Any:
    return pack if isinstance(pack, _Pack) and number in (types.float64, pack.entry) else None


def _register(function: Any, typer: Any, code: Any, *arguments: Any) -> None:
    type_callable(function)(lambda context: typer)
    lower_builtin(function, *arguments)(code)


for _function in (operator.add, operator.iadd):
    _register(_function, _same, _add, _Pack, _Pack)
for _function in (operator.sub, operator.isub):
    _register(_function, _same, _subtract, _Pack, _Pack)
_register(operator.mul, _scaled, _scale, types.Number, _Pack)

# By name: the type of the result, given those of the arguments, and what writes the code.
_OPERATIONS: dict[str, tuple[Any, Any]] = {
    "load": (lambda row, at: _pack_of(row), _load),
    "load_from": (lambda row, at, first: _pack_of(row), _load_from),
    "store": (lambda row, at, pack: types.none if _pack_of(row) == pack else None, _store),
    "filled": (lambda number: _Pack(number), _filled),
    "conjugate": (lambda pack: _same(pack, _COMPLEX), _conjugate),
    "products": (lambda a, b: _same(a, b) if a == _COMPLEX else None, _products),
    "real_products": (lambda a, b: _REAL if _same(a, b) else None, _real_products),
    "total": (lambda pack: pack.entry, _total),
}


def implement(function: Any) -> Any:
    """Have compiled code call the vector form of a function of `packs`."""
    _register(function, *_OPERATIONS[function.__name__], types.VarArg(types.Any))
    # The cache of kernels watches the file that a function comes from.
    function.__module__ = __name__
    return function
