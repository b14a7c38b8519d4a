"""Exponentials and a logarithm that run in vector lanes, unlike libm's."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import exprel

from hazardzoo.arrays import Floats
from hazardzoo.ops.kernel import INDEX, NOTHING, REALS, VECTOR, in_order, kernel, leaf
from hazardzoo.ops.lanes import Lanes, larger, load, smaller, spread, store, zero_four, zero_sixteen

LOG_2 = math.log(2)
# log 2 in two parts, the first short enough that its product with an exponent is exact.
_LOG_2_HIGH = 0.693145751953125
_LOG_2_LOW = 1.42860682030941723212e-6
_SMALLEST, _LARGEST = -708.0, 710.0
_LOWEST_POWER = -600 / LOG_2
# Adding this rounds a number to a whole k, and leaves the exponent of 2^k in the lowest bits.
_ROUNDER = 1.5 * 2**52 + 1023
# log((1 + s) / (1 - s)) is 2 s plus s**3 times this series in s**2.
_ODD_POWERS = tuple(2 / power for power in range(21, 1, -2))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _exponential(series: Sequence[float], least: float) -> Any:
    """Make a function of floats or of vectors that returns ``series(rest) * 2^k``.

    Its arguments are x, ``_ROUNDER + k``, and the `rest` of x once k is taken out. It returns 0
    where x is below `least`. The series has its highest power first.
    """

    @intrinsic
    def apply(_context: Any, x: Any, _rounded: Any, _rest: Any) -> Any:
        # Horner's rule is unrolled here, because LLVM would not unroll it for wide vectors.
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            argument, rounded, rest = arguments
            real, integer = rest.type, ir.IntType(64)
            if isinstance(real, ir.VectorType):
                integer = ir.VectorType(integer, real.count)

            def horner(terms: Sequence[Any], at: Any) -> Any:
                value = terms[0]
                for term in terms[1:]:
                    product = builder.fmul(value, at, flags=["contract"])
                    value = builder.fadd(product, term, flags=["contract"])
                return value

            # Alternate terms make two chains, neither of which waits for the other.
            terms, square = [real(term) for term in series], builder.fmul(rest, rest)
            even, odd = (horner(terms[i::-2][::-1], square) for i in (-3, -2))
            value = horner([even, odd, terms[-1]], rest)
            bits = builder.shl(builder.bitcast(rounded, integer), integer(52))
            value = builder.fmul(value, builder.bitcast(bits, real))
            below = builder.fcmp_ordered("<", argument, real(least))
            return builder.select(below, real(0.0), value)

        return x(x, x, x), generate

    return apply


_exp = _exponential([1 / math.factorial(power) for power in range(12, -1, -1)], _SMALLEST)
# A shorter series, for 2^r with r within a half of 0. It is exactly 1 at 0.
_SLOPE = Chebyshev.interpolate(lambda r: LOG_2 * exprel(r * LOG_2), 8, [-0.5, 0.5])
_exp2 = _exponential([*_SLOPE.convert(kind=Polynomial).coef[::-1].tolist(), 1], -sys.float_info.max)


# Reordering would undo the care taken over rounding.
@in_order
def _exp_at(source: Floats, target: Floats, at: int, like: Lanes) -> None:
    x, rounder = load(source, at, like), spread(_ROUNDER, like)
    clipped = smaller(spread(_LARGEST, like), x)
    rounded = clipped * spread(1 / LOG_2, like) + rounder
    exponent = rounded - rounder
    rest = (clipped - exponent * spread(_LOG_2_HIGH, like)) - exponent * spread(_LOG_2_LOW, like)
    store(target, at, _exp(x, rounded, rest))


@kernel(REALS, VECTOR, INDEX, INDEX, returns=NOTHING)
def exp_into(source: Floats, target: Floats, first: int, last: int) -> None:
    """Exponentiate ``source[first:last]`` to 3 ulp: 0 below -708, and infinity above 709.4."""
    # One vector's steps wait on each other, so several are taken at once.
    while first + 16 <= last:
        _exp_at(source, target, first, zero_sixteen())
        first += 16
    while first + 4 <= last:
        _exp_at(source, target, first, zero_four())
        first += 4
    while first < last:
        _exp_at(source, target, first, 0.0)
        first += 1


@leaf
def exp_in_place(values: Floats, first: int, last: int) -> None:
    exp_into(values, values, first, last)


@leaf
def floored_exp2(x: Lanes) -> Lanes:
    """Return 2^x to 1e-13, for a vector at most 0: at least exp(-600), but 0 at minus infinity.

    With such arguments this needs half the work of `exp_in_place`.
    """
    power, rounder = larger(spread(_LOWEST_POWER, x), x), spread(_ROUNDER, x)
    rounded = power + rounder
    return _exp2(x, rounded, power - (rounded - rounder))


@in_order
def log1p_in_place(values: Floats, first: int, last: int) -> None:
    """Replace each x of ``values[first:last]``, none of them negative, by log(1 + x), to 3 ulp."""
    for i in range(np.uint64(first), np.uint64(last)):
        x = values[i]
        bits = np.float64(1 + x).view(np.int64)
        exponent = (bits - _ROOT_HALF_BITS) >> 52
        rest = np.int64(bits - (exponent << 52)).view(np.float64) - 1 if exponent else x
        s, series = rest / (2 + rest), 0.0
        for coefficient in _ODD_POWERS:
            series = series * (s * s) + coefficient
        whole = np.float64(np.int32(exponent))
        small = whole * _LOG_2_LOW - s * (rest - s * s * series)
        values[i] = whole * _LOG_2_HIGH + (rest + small) if x < np.inf else x
