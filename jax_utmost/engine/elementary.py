"""Logarithms, sines and their kin in float64, made of arithmetic alone.

So they run in vector instructions, where XLA calls C for each number, and on a GPU without its
library. They are good to a few roundings. `power` loses as many as its result's logarithm is large,
and beyond 1e15 an angle loses as much as its own rounding has.
"""

import functools
import math
from collections.abc import Callable, Iterable
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _in_parts(digits: str) -> tuple[float, ...]:
    """A constant as a sum, whose leading parts are short enough for exact multiples."""
    rest = Fraction(digits)
    parts = []
    for bits in (26, 52):
        parts.append(Fraction(math.floor(rest * 2**bits), 2**bits))
        rest -= parts[-1]
    return tuple(map(float, (*parts, rest)))


_RIGHT_ANGLE = _in_parts("1.5707963267948966192313216916397514420986")
_LOG_TWO = _in_parts("0.6931471805599453094172321214581765680755")


def _series(x: Array, terms: Iterable[float]) -> Array:
    """From the constant term up."""
    *lower, highest = terms
    return functools.reduce(
        lambda sum, term: sum * x + term, lower[::-1], jnp.full_like(x, highest)
    )


def _reduced(x: Array, period: tuple[float, ...]) -> tuple[Array, Array]:
    """The nearest number of periods, and what is left."""
    count = jnp.floor(x * (1 / sum(period)) + 0.5)
    for part in period:
        x = x - count * part
    return count, x


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64)


def _real(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def _signed(size: Array, like: Array) -> Array:
    return _real(_bits(abs(size)) | (_bits(like) & np.int64(-(2**63))))


def _two_to(whole: Array) -> Array:
    return _real(_bits(whole + (2.0**52 + 1023)) << 52)


def _exponential(x: Array) -> tuple[Array, Array]:
    """exp(x) is one more than the second, times two to the power of the first."""
    doublings, rest = _reduced(jnp.clip(x, -746, 710), _LOG_TWO)
    tail = _series(rest, (1 / math.factorial(k) for k in range(2, 14)))
    return doublings, rest + rest * rest * tail


def exp(x: Array) -> Array:
    doublings, excess = _exponential(x)
    half = jnp.floor(doublings / 2)
    return (1 + excess) * _two_to(half) * _two_to(doublings - half)


def expm1(x: Array) -> Array:
    doublings, excess = _exponential(x)
    return _signed(jnp.where(doublings == 0, excess, exp(x) - 1), x)


def log(x: Array) -> Array:
    """Of 2^k (1 + f), by the series of the inverse hyperbolic tangent of f / (2 + f)."""
    subnormal = x < np.finfo(float).tiny
    bits = _bits(jnp.where(subnormal, x * 2.0**54, x))
    above = bits - np.float64(0.5**0.5).view(np.int64)
    k = (lax.shift_right_logical(above, np.int64(32)).astype(np.int32) >> 20).astype(x.dtype)
    k = jnp.where(subnormal, k - 54, k)
    f = _real(bits - (above & np.int64(-(2**52)))) - 1
    s = f / (2 + f)
    tail = s * s * _series(s * s, (2 / (2 * j + 3) for j in range(10)))
    found = k * _LOG_TWO[0] + (f - (s * (f - tail) - k * sum(_LOG_TWO[1:])))
    special = jnp.where(x == 0, -np.inf, jnp.where(x < 0, np.nan, x))
    return jnp.where((x > 0) & (x < np.inf), found, special)


def log1p(x: Array) -> Array:
    whole = 1 + x
    lost = jnp.where((whole > 0) & (whole < np.inf), (x - (whole - 1)) / whole, 0)
    return jnp.where(whole == 1, x, log(whole) + lost)


def _sine(x: Array, quarter_turns: int) -> Array:
    quarters, rest = _reduced(x, _RIGHT_ANGLE)
    rest = jnp.clip(rest, -1, 1)
    square = rest * rest
    sine = rest * _series(square, ((-1) ** k / math.factorial(2 * k + 1) for k in range(9)))
    cosine = _series(square, ((-1) ** k / math.factorial(2 * k) for k in range(9)))
    quarter = quarters - 4 * jnp.floor(quarters / 4)
    found = jnp.where(abs(quarter - 2) == 1, *((cosine, sine), (sine, cosine))[quarter_turns])
    return jnp.where(abs(quarter - (2.5 - quarter_turns)) < 1, -found, found)


def sin(x: Array) -> Array:
    return jnp.where(x == 0, x, _sine(x, 0))


def cos(x: Array) -> Array:
    return _sine(x, 1)


def atan2(y: Array, x: Array) -> Array:
    steep = abs(y) > abs(x)
    low, high = jnp.where(steep, abs(x), abs(y)), jnp.where(steep, abs(y), abs(x))
    slope = jnp.where(low == high, jnp.minimum(jnp.sign(low), 1), low / high)
    wide = slope > math.tan(math.pi / 8)
    slope = jnp.where(wide, (slope - 1) / (slope + 1), slope)
    angle = slope * _series(slope * slope, ((-1) ** k / (2 * k + 1) for k in range(21)))
    angle = jnp.where(wide, angle + math.pi / 4, angle)
    angle = jnp.where(steep, math.pi / 2 - angle, angle)
    return _signed(jnp.where(_bits(x) < 0, math.pi - angle, angle), y)


def power(x: Array, y: Array) -> Array:
    size = jnp.where((y == 0) | ((abs(x) == 1) & (y == y)), 1, exp(y * log(abs(x))))
    whole = jnp.floor(y) == y
    found = jnp.where(whole & (jnp.floor(y / 2) != y / 2), _signed(size, x), size)
    return jnp.where(x == 1, 1, jnp.where((x < 0) & (x > -np.inf) & ~whole, np.nan, found))


def cbrt(x: Array) -> Array:
    rough = exp(log(abs(x)) / 3)
    better = rough + (abs(x) / (rough * rough) - rough) / 3
    return jnp.where((x == 0) | (abs(x) == np.inf), x, _signed(better, x))


def tanh(x: Array) -> Array:
    less = expm1(-2 * abs(x))
    return _signed(less / (2 + less), x)


def sinh(x: Array) -> Array:
    more = expm1(abs(x))
    return _signed(jnp.where(abs(x) < 40, (more + more / (more + 1)) / 2, cosh(x)), x)


def cosh(x: Array) -> Array:
    root = exp(abs(x) / 2)
    return root / 2 * root + 0.5 / (root * root)


def asinh(x: Array) -> Array:
    near = log1p(abs(x) + x * x / (1 + jnp.sqrt(1 + x * x)))
    return _signed(jnp.where(abs(x) < 1e9, near, log(abs(x)) + math.log(2)), x)


def atanh(x: Array) -> Array:
    return _signed(log1p(2 * abs(x) / (1 - abs(x))) / 2, x)


def _cosine_of(sine: Array) -> Array:
    return jnp.sqrt((1 - sine) * (1 + sine))


# By the name of the primitive.
FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{each.__name__: each for each in (exp, expm1, log, log1p, sin, cos, atan2, cbrt)},
    **{each.__name__: each for each in (tanh, sinh, cosh, asinh, atanh)},
    "pow": power,
    "exp2": lambda x: exp(x * math.log(2)),
    "log2": lambda x: log(x) / math.log(2),
    "logistic": lambda x: 1 / (1 + exp(-x)),
    "tan": lambda x: sin(x) / cos(x),
    "atan": lambda x: atan2(x, jnp.ones_like(x)),
    "asin": lambda x: atan2(x, _cosine_of(x)),
    "acos": lambda x: atan2(_cosine_of(x), x),
}
