"""A Numba type for several numbers in one SIMD register, which kernels use like one number.

Arithmetic on lanes is done exactly as written, and never mixes them. So a lane's bits depend
neither on its neighbours nor on how many there are. A plain number that meets lanes counts for all
of them. `sqrt`, `where` and `some` take plain numbers too, so a piece of a kernel serves both.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

Number = Any  # in a kernel: a float, or lanes of floats
Flag = Any  # a bool, or lanes of bools


def _register_width() -> int:
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on every platform
        return 2
    return 8 if features.get("avx512f") else 4 if features.get("avx") else 2


WIDTH = _register_width()
PLAIN = 0  # the width of plain numbers, whose sums the compiler may reorder to vectorise them


class Lanes(types.Type):
    def __init__(self, element: Any, width: int) -> None:
        self.element, self.width = element, width
        super().__init__(f"Lanes({width} x {element})")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        plain = not isinstance(other, Lanes) and context.can_convert(other, self.element)
        return Conversion.unsafe if plain else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if self.can_convert_from(context, other) else None


def number_type(width: int, element: Any = types.float64) -> Any:
    return element if width == PLAIN else Lanes(element, width)


def _width(*kinds: Any) -> int:
    return max(kind.width if isinstance(kind, Lanes) else PLAIN for kind in kinds)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        one = manager.lookup(lanes.element).get_value_type()
        super().__init__(
            manager, lanes, ir.VectorType(one, lanes.width) if lanes.width > 1 else one
        )


@lower_cast(types.Number, Lanes)
@lower_cast(types.Boolean, Lanes)
def _broadcast(context: Any, builder: Any, source: Any, target: Lanes, value: Any) -> Any:
    value = context.cast(builder, value, source, target.element)
    if target.width == 1:
        return value
    empty, index = context.get_value_type(target)(ir.Undefined), ir.IntType(32)
    first = builder.insert_element(empty, value, index(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(index, target.width)(None))


# Numba fills an instruction's empty flags with fast-math. This flag changes no value.
_STRICT = {"flags": ("nsz",)}


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = values[0].type
    name = f"llvm.{name}.{f'v{kind.count}' if isinstance(kind, ir.VectorType) else ''}f64"
    signature = ir.FunctionType(kind, [kind] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, values, fastmath=_STRICT["flags"])


def _add(builder: Any, a: Any, b: Any, subtract: bool = False) -> Any:
    """Fuses a product into the sum. Left to LLVM, the choice could differ between widths."""
    signed = functools.partial(builder.fneg, **_STRICT) if subtract else lambda value: value
    if _is_product(b):
        return _call(builder, "fmuladd", signed(b.operands[0]), b.operands[1], a)
    if _is_product(a):
        return _call(builder, "fmuladd", *a.operands, signed(b))
    return builder.fadd(a, signed(b), **_STRICT)


def _is_product(value: Any) -> bool:
    return getattr(value, "opname", "") == "fmul" and tuple(value.flags) == _STRICT["flags"]


def _define(function: Any, operands: int, takes: Any, gives: Any, emit: Callable[..., Any]) -> None:
    def signature(*kinds: Any) -> Any:
        width = _width(*kinds)
        return Lanes(gives, width)(*[Lanes(takes, width)] * operands) if width else None

    typer = (lambda a: signature(a)) if operands == 1 else (lambda a, b: signature(a, b))
    type_callable(function)(lambda _: typer)
    lower_builtin(function, *[Lanes] * operands)(lambda _, builder, __, ab: emit(builder, *ab))


_REAL, _BOOL = types.float64, types.boolean
for _name, _kind, _emit in (
    ("add", _REAL, _add),
    ("sub", _REAL, functools.partial(_add, subtract=True)),
    ("mul", _REAL, functools.partial(ir.IRBuilder.fmul, **_STRICT)),
    ("truediv", _REAL, functools.partial(ir.IRBuilder.fdiv, **_STRICT)),
    ("and", _BOOL, ir.IRBuilder.and_),
    ("or", _BOOL, ir.IRBuilder.or_),
):
    _define(getattr(operator, f"__{_name}__"), 2, _kind, _kind, _emit)
    _define(getattr(operator, f"__i{_name}__"), 2, _kind, _kind, _emit)
_define(operator.lt, 2, _REAL, _BOOL, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_define(operator.gt, 2, _REAL, _BOOL, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_define(operator.invert, 1, _BOOL, _BOOL, ir.IRBuilder.not_)
_define(operator.neg, 1, _REAL, _REAL, ir.IRBuilder.fneg)
_define(abs, 1, _REAL, _REAL, lambda builder, a: _call(builder, "fabs", a))


@intrinsic
def sqrt(typing_context: Any, value: Any) -> Any:
    number = number_type(_width(value))
    return number(number), lambda _, builder, __, values: _call(builder, "sqrt", *values)


@intrinsic
def where(typing_context: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """In each lane, the number `chosen` if the condition holds, or else the other."""
    width = _width(condition, chosen, otherwise)
    number, flag = number_type(width), number_type(width, _BOOL)
    return number(flag, number, number), lambda _, builder, __, values: builder.select(*values)


@intrinsic
def some(typing_context: Any, flags: Any) -> Any:
    """Whether any lane is true. It may only decide to skip work that would change no lane."""
    width = _width(flags)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(max(width, 1))
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return _BOOL(number_type(width, _BOOL)), emit


@intrinsic
def lanes_at(typing_context: Any, array: Any, start: Any) -> Any:
    """array[start : start + WIDTH] of a contiguous array, as lanes."""
    lanes = number_type(WIDTH)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        pointer = context.get_value_type(lanes).as_pointer()
        return builder.load(builder.bitcast(builder.gep(data, values[1:]), pointer), align=8)

    return lanes(_REAL[::1], types.intp), emit


@intrinsic
def lane_sum(typing_context: Any, lanes: Any) -> Any:
    """For WIDTH lanes that all belong to one seed."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        each = [builder.extract_element(values[0], ir.IntType(32)(i)) for i in range(WIDTH)]
        return functools.reduce(builder.fadd, each)

    return _REAL(number_type(WIDTH)), emit


@intrinsic
def transpose(typing_context: Any, rows: Any, out: Any) -> Any:
    """Lane j of out[i] = rows[j, i], for a length that the width divides."""
    width = max(_width(out.dtype), 1)
    kind, order = ir.VectorType(ir.DoubleType(), width), ir.VectorType(ir.IntType(32), width)
    woven = [i + offset for i in range(width) for offset in (0, width)]
    halves = order(woven[:width]), order(woven[width:])

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(rows)(context, builder, values[0])
        target = context.make_array(out)(context, builder, values[1])
        length, intp = target.nitems, cgutils.intp_t

        def address(data: Any, start: Any, offset: Any) -> Any:
            pointer = kind.as_pointer() if width > 1 else data.type
            return builder.bitcast(builder.gep(data, [builder.add(start, offset)]), pointer)

        with cgutils.for_range_slice(builder, intp(0), length, intp(width)) as (i, _):
            starts = [builder.mul(intp(j), length) for j in range(width)]
            block = [builder.load(address(source.data, row, i), align=8) for row in starts]
            for _ in range(width.bit_length() - 1):  # each perfect shuffle moves one index bit
                pairs = zip(block[: width // 2], block[width // 2 :], strict=True)
                block = [builder.shuffle_vector(*pair, half) for pair in pairs for half in halves]
            for j, column in enumerate(block):
                builder.store(column, address(target.data, i, intp(j)))

    return types.none(rows, out), emit
