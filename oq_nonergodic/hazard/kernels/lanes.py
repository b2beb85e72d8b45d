"""Arithmetic on sixteen levels at once, with the processor's vector instructions.

Numba vectorizes long loops only, so this one step is written in the compiler's own language. The
compiler then picks the widest instructions that the processor has.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


def zeros_by_lanes(*shape: int) -> np.ndarray:
    """Return zeros with a last axis of `LANES`, each row of which fills one line of the cache."""
    size = math.prod(shape) * LANES
    room = np.zeros(size + LANES, dtype=np.float32)
    start = -room.ctypes.data // room.itemsize % LANES
    return room[start : start + size].reshape(*shape, LANES)


def _add_chances(
    typing: Any, totals: Any, total: Any, series: Any, term: Any, t: Any, rate: Any
) -> Any:
    """Do the following, for two flat arrays of single precision in rows of `LANES`.

    totals[total] += rate * clip(series[term] + t series[term + 1] + t^2 series[term + 2], 0, 1)
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def row(array: int, step: int = 0) -> Any:
            values = context.make_array(signature.args[array])(context, builder, arguments[array])
            number = builder.add(arguments[array + 1], ir.IntType(64)(step))
            return builder.gep(builder.bitcast(values.data, _VECTOR.as_pointer()), [number])

        def in_every_lane(value: Any) -> Any:
            first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

        def times_plus(one: Any, other: Any, addend: Any) -> Any:
            product = builder.fmul(one, other, flags=["contract"])
            return builder.fadd(product, builder.load(addend, align=4), flags=["contract"])

        offset, weight = map(in_every_lane, arguments[4:])
        chance = times_plus(builder.load(row(2, 2), align=4), offset, row(2, 1))
        chance = times_plus(chance, offset, row(2))
        for within, limit in ((">", _VECTOR([0.0] * LANES)), ("<", _VECTOR([1.0] * LANES))):
            chance = builder.select(builder.fcmp_ordered(within, chance, limit), chance, limit)
        builder.store(times_plus(chance, weight, row(0)), row(0), align=4)

    return types.void(totals, types.int64, series, types.int64, *[types.float32] * 2), generate


#: Compiled code calls it without the first argument, which numba supplies.
add_chances: Any = intrinsic(_add_chances)
