"""Arithmetic on vectors of numbers in LLVM's intermediate form, as NumPy spells it."""

from __future__ import annotations

import math
from typing import Any

from llvmlite import ir

from .simd import DOUBLE, INT64

COUNT = 8
VECTOR, _BITS = ir.VectorType(DOUBLE, COUNT), ir.VectorType(INT64, COUNT)
# Adding this leaves the nearest whole number in the last bits of a double.
_ROUNDER = 1.5 * 2.0**52
# log 2 in two parts, of which the first has an exact product with any exponent.
_LOG_HIGH, _LOG_LOW = 0.6931471803691238, 1.9082149292705877e-10


class Lanes:
    """A vector, on which each operator writes an instruction."""

    def __init__(self, code: Any, value: Any) -> None:
        self.code, self.value = code, value

    def of(self, other: Any) -> Any:
        return (
            other.value if isinstance(other, Lanes) else VECTOR([float(other)] * COUNT)
        )

    def __add__(self, other: Any) -> Lanes:
        return self._apply("fadd", other)

    def __sub__(self, other: Any) -> Lanes:
        return self._apply("fsub", other)

    def __mul__(self, other: Any) -> Lanes:
        return self._apply("fmul", other)

    def __truediv__(self, other: Any) -> Lanes:
        return self._apply("fdiv", other)

    def __gt__(self, other: Any) -> Lanes:
        return Lanes(self.code, self.code.fcmp_ordered(">", self.value, self.of(other)))

    def _apply(self, name: str, other: Any) -> Lanes:
        write = getattr(self.code, name)
        return Lanes(self.code, write(self.value, self.of(other), flags=("contract",)))


def where(test: Lanes, a: Any, b: Any) -> Lanes:
    return Lanes(test.code, test.code.select(test.value, test.of(a), test.of(b)))


def maximum(x: Lanes, bound: Any) -> Lanes:
    return where(x > bound, x, bound)


def minimum(x: Lanes, bound: Any) -> Lanes:
    return where(x > bound, bound, x)


def exp(x: Lanes) -> Lanes:
    """For x within ±700: a power of two, times the series of what is left."""
    code, shifted = x.code, x * (1 / math.log(2)) + _ROUNDER
    whole = shifted - _ROUNDER
    rest = x - whole * _LOG_HIGH - whole * _LOG_LOW
    series = _polynomial(rest, [1 / math.factorial(i) for i in range(14)])
    power = code.shl(code.bitcast(shifted.value, _BITS), _BITS([52] * COUNT))
    bits = code.add(code.bitcast(series.value, _BITS), power)
    return Lanes(code, code.bitcast(bits, VECTOR))


def log1p(x: Lanes) -> Lanes:
    """For x from 0 to 1, by the series of the inverse hyperbolic tangent."""
    ratio = x / (x + 2.0)
    return ratio * _polynomial(ratio * ratio, [2 / (2 * i + 1) for i in range(16)])


def _polynomial(x: Lanes, coefficients: list[Any]) -> Lanes:
    """By Estrin's scheme, whose products do not wait for one another."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2])
        odd = coefficients[-1:] * (len(coefficients) % 2)
        coefficients, x = [x * high + low for low, high in pairs] + odd, x * x
    return coefficients[0]
