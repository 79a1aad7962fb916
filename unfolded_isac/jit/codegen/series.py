"""Functions in single precision, for all lanes at once. LLVM would call C's once for each lane."""

import math
from collections.abc import Callable
from typing import Any

from unfolded_isac.jit.codegen.scalars import Number, Scalar

_LN2_HIGH = 0.693359375
"""It has so few bits that its product with an exponent is exact."""


def _of(operation: str, *arguments: Any) -> Number:
    return Number(
        Scalar(operation, tuple(x.real if isinstance(x, Number) else x for x in arguments))
    )


def _logarithm(value: Scalar) -> Scalar:
    """ln x by the series of artanh."""
    x, mantissa, exponent = (
        Number(value),
        *(Number(Scalar(x, (value,))) for x in ("mantissa", "exponent")),
    )
    ratio, series = (mantissa - 1) / (mantissa + 1), Number(2 / 9)
    for odd in (7, 5, 3, 1):
        series = series * (ratio * ratio) + 2 / odd
    finite = Scalar(
        "olt", (value, math.inf, (exponent * math.log(2) + ratio * series).real, x.real)
    )
    return Scalar("ogt", (value, 0.0, finite, Scalar("oeq", (value, 0.0, -math.inf, math.nan))))


def _polynomial(x: Number, coefficients: list[float]) -> Number:
    """From the constant term up."""
    total = Number(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _exponential(value: Any) -> Any:
    """2ⁿ · e^rest. The power comes in two halves, so that it overflows only with the result."""
    x = _of("ogt", value, 90.0, 90.0, _of("olt", value, -110.0, -110.0, value))
    whole = _of("roundeven", _of("uno", x, x, 0.0, x) * math.log2(math.e))
    rest, half = (
        x - whole * _LN2_HIGH - whole * (math.log(2) - _LN2_HIGH),
        _of("floor", whole * 0.5),
    )
    series = _polynomial(rest, [1 / math.factorial(n) for n in range(8)])
    return (series * _of("power_of_two", half) * _of("power_of_two", whole - half)).real


def _tanh(value: Any) -> Any:
    x, size = Number(value), _of("fabs", value)
    near = x * _polynomial(x * x, [1.0, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925])
    far = Number(1.0) - Number(2.0) / (Number(_exponential((size * 2).real)) + 1)
    return _of("olt", size, 0.3, near, _of("copysign", far, x)).real


SERIES: dict[str, Callable[[Any], Any]] = {"log": _logarithm, "exp": _exponential, "tanh": _tanh}
