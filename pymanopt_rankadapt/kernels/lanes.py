"""Arithmetic on vectors of numbers in LLVM's intermediate form, as NumPy spells it.

A loss is written once, with operators and a few functions of a module. Called with
arrays and NumPy it computes numbers. Called with ``Lanes`` and this module it emits the
instructions that will compute them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import cast

from llvmlite import ir

from .simd import DOUBLE, INT64

COUNT = 8
"""The numbers in a vector. Tuned."""
VECTOR = ir.VectorType(DOUBLE, COUNT)
_INTEGER_VECTOR = ir.VectorType(INT64, COUNT)

# The exponent of a double lies above this many bits. Cited: IEEE 754.
_FRACTION_BITS = 52
# Adding this leaves the nearest integer in the last bits of a double. Derived: the
# doubles from 2⁵² to 2⁵³ are the integers, and this is the middle one.
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS
# The leading part of log 2. Derived: its 32 bits have an exact product with any
# exponent.
_LOG2_HIGH = 0.6931471803691238
# The trailing part of log 2. Derived: it is log 2 − _LOG2_HIGH.
_LOG2_LOW = 1.9082149292705877e-10
# The terms of the series of eʳ. Derived: for |r| ≤ log(2) / 2 the next is under 1e-17.
_EXP_TERMS = 14
# The terms of the series of artanh(t) / t. Derived: for t ≤ 1/3 the next is under
# 2e-17.
_ARTANH_TERMS = 16


class Lanes:
    """A vector of ``COUNT`` numbers, on which each operator emits an instruction."""

    def __init__(self, code: ir.IRBuilder, value: ir.Value) -> None:
        self.code = code
        self.value = value

    def __add__(self, operand: Lanes | float) -> Lanes:
        return self._apply(self.code.fadd, operand)

    def __sub__(self, operand: Lanes | float) -> Lanes:
        return self._apply(self.code.fsub, operand)

    def __mul__(self, operand: Lanes | float) -> Lanes:
        return self._apply(self.code.fmul, operand)

    def __truediv__(self, operand: Lanes | float) -> Lanes:
        return self._apply(self.code.fdiv, operand)

    def __gt__(self, operand: Lanes | float) -> Lanes:
        mask = self.code.fcmp_ordered(">", self.value, _as_vector(operand))
        return Lanes(self.code, mask)

    def _apply(self, emit: Callable[..., ir.Value], operand: Lanes | float) -> Lanes:
        """Emit a binary operation. LLVM may fuse a product with a sum."""
        result = emit(self.value, _as_vector(operand), flags=("contract",))
        return Lanes(self.code, result)


def _as_vector(operand: Lanes | float) -> ir.Value:
    """Return LLVM's vector for an operand. A number is repeated in every lane."""
    if isinstance(operand, Lanes):
        return operand.value
    return VECTOR([float(operand)] * COUNT)


def where(test: Lanes, a: Lanes | float, b: Lanes | float) -> Lanes:
    """Return a in the lanes where ``test`` holds, and b in the others."""
    return Lanes(test.code, test.code.select(test.value, _as_vector(a), _as_vector(b)))


def maximum(x: Lanes, bound: Lanes | float) -> Lanes:
    """Return the greater of x and a bound in each lane."""
    return where(x > bound, x, bound)


def minimum(x: Lanes, bound: Lanes | float) -> Lanes:
    """Return the lesser of x and a bound in each lane."""
    return where(x > bound, bound, x)


def exp(x: Lanes) -> Lanes:
    """Return eˣ for |x| ≤ 700, as 2ᵏ eʳ with an integer k and r = x − k log 2."""
    code = x.code
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * _LOG2_HIGH - k * _LOG2_LOW
    exp_r = _polynomial(r, [1 / math.factorial(i) for i in range(_EXP_TERMS)])
    # To multiply by 2ᵏ, move k from the last bits of ``shifted`` into the exponent.
    shifted_bits = code.bitcast(shifted.value, _INTEGER_VECTOR)
    exponent = code.shl(shifted_bits, _INTEGER_VECTOR([_FRACTION_BITS] * COUNT))
    bits = code.add(code.bitcast(exp_r.value, _INTEGER_VECTOR), exponent)
    return Lanes(code, code.bitcast(bits, VECTOR))


def log1p(x: Lanes) -> Lanes:
    """Return log(1 + x) for 0 ≤ x ≤ 1, as 2 artanh(t) with t = x / (x + 2)."""
    t = x / (x + 2.0)
    return t * _polynomial(t * t, [2 / (2 * i + 1) for i in range(_ARTANH_TERMS)])


def _polynomial(x: Lanes, coefficients: Sequence[Lanes | float]) -> Lanes:
    """Evaluate Σ cᵢ xⁱ, of degree at least one, by Estrin's scheme.

    Each round forms the pairs c₂ᵢ + c₂ᵢ₊₁ x, which are the coefficients of a polynomial
    in x². Unlike in Horner's rule, these products do not wait for one another.
    """
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2])
        combined: list[Lanes | float] = [x * high + low for low, high in pairs]
        if len(coefficients) % 2 == 1:
            combined.append(coefficients[-1])
        coefficients = combined
        x = x * x
    return cast(Lanes, coefficients[0])
