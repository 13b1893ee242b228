"""A kernel's own arrays, whose entries hold one number for each seed of its group.

`load` and `store` move them from and to the shared arrays, whose first dimension is the seed. A
seed's entries must be contiguous there. Lanes without a seed hold zeros, and are never stored.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from torchlqr.kernels.lanes import number_type

ALIGNMENT = 64  # a SIMD load that straddles two cache lines takes twice as long


@intrinsic(prefer_literal=True)
def vector(typing_context: Any, seeds: Any, size: Any) -> Any:
    """Zeros of shape (size,). A constant width, such as PLAIN, may stand in for the `Seeds`."""
    return types.Array(_entry(seeds), 1, "C")(seeds, size), _zeros


@intrinsic(prefer_literal=True)
def matrix(typing_context: Any, seeds: Any, rows: Any, columns: Any) -> Any:
    """Like `vector`. Both lie on the stack if the shape is a constant."""
    return types.Array(_entry(seeds), 2, "C")(seeds, rows, columns), _zeros


@intrinsic
def load(typing_context: Any, seeds: Any, shared: Any, out: Any) -> Any:
    """out = shared[seeds]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = context.make_array(out)(context, builder, values[2])
        _load(context, builder, signature.args, values, own.data, own.nitems)

    return types.none(seeds, shared, out), emit


@intrinsic
def number(typing_context: Any, seeds: Any, shared: Any) -> Any:
    """shared[seeds], where each seed has one entry. That of a bool array is a flag."""
    element = types.boolean if shared.dtype == types.boolean else types.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cell = cgutils.alloca_once(builder, context.get_value_type(_entry(seeds)))
        builder.store(zero := cell.allocated_type(None), cell)
        _load(context, builder, signature.args, values, cell, cgutils.intp_t(1))
        value = builder.load(cell)
        return builder.fcmp_ordered("!=", value, zero) if element == types.boolean else value

    return _entry(seeds, element)(seeds, shared), emit


@intrinsic
def store(typing_context: Any, seeds: Any, own: Any, shared: Any) -> Any:
    """shared[seeds] = own, which is an array, a number or a flag."""
    if not isinstance(own, types.Array):
        own = _entry(seeds, types.boolean if shared.dtype == types.boolean else types.float64)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        group, value, target = values
        if isinstance(own, types.Array):
            array = context.make_array(own)(context, builder, value)
            data, size = array.data, array.nitems
        else:
            if shared.dtype == types.boolean:
                value = builder.uitofp(value, context.get_value_type(_entry(seeds)))
            data, size = cgutils.alloca_once_value(builder, value), cgutils.intp_t(1)
        with _entries(context, builder, (seeds, shared), (group, target), data, size) as (to, at):
            entry = context.cast(builder, builder.load(at), types.float64, shared.dtype)
            context.pack_value(builder, shared.dtype, entry, to)

    return types.none(seeds, own, shared), emit


def _entry(seeds: Any, element: Any = types.float64) -> Any:
    width = seeds if isinstance(seeds, types.Literal) else seeds[-1]
    return number_type(width.literal_value, element)


def _zeros(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    sizes, shape = signature.args[1:], list(values[1:])
    constants = [size.literal_value for size in sizes if isinstance(size, types.IntegerLiteral)]
    if on_stack := len(constants) == len(sizes):
        shape = [cgutils.intp_t(size) for size in constants]
    array = context.make_array(signature.return_type)(context, builder)
    intp = cgutils.intp_t
    strides = [intp(context.get_abi_sizeof(array.data.type.pointee))]
    for length in reversed(shape):
        strides.insert(0, builder.mul(strides[0], length))
    length, owner = strides.pop(0), None
    if on_stack:
        data = cgutils.alloca_once(builder, array.data.type.pointee, math.prod(constants))
        data.align = ALIGNMENT
        cgutils.memset(builder, data, length, 0)
    else:
        on_heap, padded = types.uint8[::1], [builder.add(length, intp(ALIGNMENT))]
        block = context.compile_internal(
            builder, lambda size: np.zeros(size, np.uint8), on_heap(types.intp), padded
        )
        block = context.make_array(on_heap)(context, builder, block)
        skip = builder.and_(builder.neg(builder.ptrtoint(block.data, intp)), intp(ALIGNMENT - 1))
        data = builder.bitcast(builder.gep(block.data, [skip]), array.data.type)
        owner = block.meminfo
    populate_array(array, data, shape, strides, strides[-1], owner)
    return array._getvalue()


def _load(context: Any, builder: Any, kinds: Any, values: Any, data: Any, size: Any) -> None:
    with _entries(context, builder, kinds, values, data, size) as (at, to):
        entry = context.unpack_value(builder, kinds[1].dtype, at)
        builder.store(context.cast(builder, entry, kinds[1].dtype, types.float64), to)


@contextlib.contextmanager
def _entries(
    context: Any, builder: Any, kinds: Any, values: Any, data: Any, size: Any
) -> Iterator[tuple[Any, Any]]:
    """A loop over the seeds and their entries, with each one's shared and own address.

    `kinds` and `values` begin with the seeds and the shared array.
    """
    first, count = (builder.extract_value(values[0], field) for field in (0, 1))
    shared = context.make_array(kinds[1])(context, builder, values[1])
    stride = builder.extract_value(shared.strides, 0)
    width = cgutils.intp_t(context.get_abi_sizeof(data.type.pointee) // 8)
    own = builder.bitcast(data, context.get_value_type(types.float64).as_pointer())
    with cgutils.for_range(builder, count) as lane:
        offset = builder.mul(builder.add(first, lane.index), stride)
        row = cgutils.pointer_add(builder, shared.data, offset)
        with cgutils.for_range(builder, size) as entry:
            place = builder.add(builder.mul(entry.index, width), lane.index)
            yield builder.gep(row, [entry.index]), builder.gep(own, [place])
