"""Elementary functions that LLVM can vectorise, which calls into the C library prevent.

Each is within a few units in the last place, and treats infinities and NaN as NumPy does.
"""

import math

import numpy as np
from numba import njit
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

inlined = njit(forceinline=True, fastmath={"contract"}, error_model="numpy")

# ln 2 in two parts; the first is short enough for its product with any exponent to be exact.
LN2_HIGH = 372130559 / 2**29
LN2_LOW = -4.2009150726810846e-11
# Adding this leaves a number's nearest integer in the low bits of the sum.
ROUNDER = 1.5 * 2.0**52
ROUNDER_BITS = int(np.float64(ROUNDER).view(np.int64))
SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

EXPM1_SERIES = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
ATANH_SERIES = tuple(2 / k for k in range(33, 1, -2))
SHORT_ATANH_SERIES = ATANH_SERIES[-10:]

ERFCX_CENTRE = 4.0


def _erfcx_series() -> tuple[float, ...]:
    """Interpolate (1 + 2x) erfcx(x), which is nearly flat, in t = (x - centre) / (x + centre)."""

    def flattened(t: np.ndarray) -> np.ndarray:
        x = ERFCX_CENTRE * (1 + t) / (1 - t)
        return (1 + 2 * x) * special.erfcx(x)

    nodes = np.cos(np.pi * (np.arange(400) + 0.5) / 400)
    return tuple(
        Chebyshev.fit(nodes, flattened(nodes), 21, domain=(-1, 1))
        .convert(kind=Polynomial)
        .coef[::-1]
    )


ERFCX_SERIES = _erfcx_series()


@inlined
def _horner(x: float, coefficients: tuple[float, ...]) -> float:
    """Evaluate a polynomial, given an even number of coefficients from the highest power down."""
    # Two interleaved sums wait on each other less, and are short enough for LLVM to unroll.
    odd, even, square = coefficients[0], coefficients[1], x * x
    for k in range(1, len(coefficients) // 2):
        odd = odd * square + coefficients[2 * k]
        even = even * square + coefficients[2 * k + 1]
    return odd * x + even


@inlined
def _power_of_two(k: int) -> float:
    return np.int64((k + 1023) << 52).view(np.float64)


@inlined
def _split_exp(x: float) -> tuple[float, float, float]:
    """Return p and two powers of two, neither out of range, with exp(x) = (1 + p) * both."""
    x = 710.0 if x > 710.0 else x
    x = -746.0 if x < -746.0 else x
    shifted = x * (1 / math.log(2)) + ROUNDER
    nearest = shifted - ROUNDER
    r = (x - nearest * LN2_HIGH) - nearest * LN2_LOW
    k = int(np.float64(shifted).view(np.int64)) - ROUNDER_BITS
    half = k >> 1
    return r + r * r * _horner(r, EXPM1_SERIES), _power_of_two(half), _power_of_two(k - half)


@inlined
def exp(x: float) -> float:
    """Return e to the power x."""
    p, first, second = _split_exp(x)
    return (1 + p) * first * second


@inlined
def expm1(x: float) -> float:
    """Return exp(x) - 1."""
    p, first, second = _split_exp(x)
    scale = first * second
    return (1 + p) * first * second if x > 40 else scale * p + (scale - 1)


@inlined
def log(x: float) -> float:
    """Return the natural logarithm."""
    tiny = x < 1e-300
    bits = np.float64(x * 2.0**64 if tiny else x).view(np.int64)
    k = (bits - SQRT_HALF_BITS) >> 52
    f = np.int64(bits - (k << 52)).view(np.float64) - 1
    exponent = float(np.int32(k)) - (64.0 if tiny else 0.0)
    s = f / (2 + f)
    small = f - s * (f - s * s * _horner(s * s, SHORT_ATANH_SERIES))
    result = exponent * LN2_HIGH + (small + exponent * LN2_LOW)
    result = result if x < np.inf else x
    result = result if x > 0 else np.nan
    return -np.inf if x == 0 else result


@inlined
def log1p(x: float) -> float:
    """Return log(1 + x)."""
    u = 1 + x
    lost = (x - (u - 1)) / u
    return log(u) + (lost if abs(lost) < 1 else 0.0)


@inlined
def softplus(x: float, e: float) -> float:
    """Return log(1 + exp(x)), given e = exp(-|x|)."""
    s = e / (2 + e)
    return (x if x > 0 else 0.0) + (e - s * (e - s * s * _horner(s * s, ATANH_SERIES)))


@inlined
def sigmoid(x: float, e: float) -> float:
    """Return 1 / (1 + exp(-x)), given e = exp(-|x|)."""
    return (1.0 if x > 0 else e) / (1 + e)


@inlined
def erfcx(x: float) -> float:
    """Return exp(x²) erfc(x), for x ≥ 0."""
    return _horner(1 - 2 * ERFCX_CENTRE / (x + ERFCX_CENTRE), ERFCX_SERIES) / (1 + 2 * x)
