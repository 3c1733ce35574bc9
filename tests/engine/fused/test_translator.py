"""Each back end against XLA: on seeded random programs, and on each kind of operation."""

import functools
import itertools
import operator

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax

from jax_utmost.engine import elementary
from tests.engine.fused.running import BACK_ENDS, by_xla, compiled_and_run, each_job, fused

JOBS = 77
REALS, WHOLES = ("float64", "float32"), ("int64", "int32", "uint64", "uint32")
SPECIAL = [0.0, -0.0, np.inf, -np.inf, np.nan, 1.0, -1.0]


def drawn(rng, dtype, shape):
    """Real numbers have few digits, so that the order of their sums and products does not show."""
    if dtype == "bool":
        return rng.random(shape) < 0.5
    if dtype in REALS:
        return rng.choice([*SPECIAL, 0.5, -2.5, 3.0, 1.5, -7.0], shape).astype(dtype)
    ends = np.iinfo(dtype)
    pool = np.array([ends.min, ends.max, ends.max // 3, 0, 1, 2, 7, 31, 32, 64], dtype)
    return rng.choice(np.concatenate([pool, -pool]), shape)


ANY = [jnp.maximum, jnp.minimum, lambda a, b: jnp.where(a < b, b, a[::-1])]
ANY += [lambda a, b: lax.clamp(a, b, b[::-1]), lambda a, b: jnp.roll(a, 1)]
NUMBERS = [lambda a, b: lax.neg(a), lambda a, b: lax.sign(a), lambda a, b: jnp.abs(a)]
GROWING = [operator.add, operator.sub, operator.mul, lambda a, b: a * b - a, lambda a, b: b - a * a]
BITS = [operator.and_, operator.or_, operator.xor, lambda a, b: ~a]
ONLY_REAL = [lambda a, b: jnp.floor(a), lambda a, b: jnp.ceil(a)]
ONLY_WHOLE = [lax.div, lax.rem, jnp.floor_divide, jnp.remainder, lax.shift_left]
ONLY_WHOLE += [lax.shift_right_logical, lax.shift_right_arithmetic, lambda a, b: jnp.cumsum(a)]
TESTS = [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]


def random_program(seed, *inputs):
    """Every value that it makes is a result. Each comes with the bits that it may have filled."""
    rng = np.random.default_rng(seed)
    pools = {each.dtype.name: [] for each in inputs}
    for each in inputs:
        pools[each.dtype.name].append((each, 4))
    results = []
    for _ in range(150):
        dtype = rng.choice(list(pools))
        (a, first), (b, second) = (pools[dtype][k] for k in rng.choice(len(pools[dtype]), 2))
        if dtype not in REALS and rng.random() < 0.3:  # XLA's own zeros lose their signs in this
            b = jnp.asarray(drawn(rng, dtype, 3))
        bits, kind = max(first, second), rng.random()
        if kind < 0.15:
            value = a.astype(rng.choice(list(pools)))
            bits = bits if dtype in REALS else 99
        elif kind < 0.3:
            value = rng.choice(TESTS)(a, b)
        elif dtype == "bool":
            value = rng.choice(BITS + ANY[:3])(a, b)
        elif dtype in WHOLES:  # XLA takes a / a for one, even where it is 0 / 0
            operation = rng.choice(ANY + NUMBERS + GROWING + BITS + ONLY_WHOLE * 2)
            value = operation(a, jnp.roll(b, 1) if a is b else b).astype(dtype)
        elif kind < 0.65 and bits < 12:
            value, bits = rng.choice(GROWING)(a, b), 2 * bits + 1
        else:
            value = rng.choice(ANY + NUMBERS + ONLY_REAL)(a, b)
        pools[value.dtype.name].append((value, bits))
        results.append(value)
    return results


def assert_same(found, expected, signs=True):
    for place, (a, b) in enumerate(zip(*map(jax.tree.leaves, (found, expected)), strict=True)):
        np.testing.assert_array_equal(a, b, f"result {place}", strict=True)
        if signs and a.dtype.kind == "f":
            np.testing.assert_array_equal(np.signbit(a[a == 0]), np.signbit(b[b == 0]), f"{place}")


@pytest.mark.parametrize("seed", range(3))
def test_random_programs(seed):
    rng = np.random.default_rng(seed)
    inputs = [drawn(rng, dtype, (JOBS, 3)) for dtype in (*REALS, *WHOLES, "bool") * 2]
    program = functools.partial(random_program, seed)
    expected = by_xla(program, *inputs)
    for back_end in BACK_ENDS:
        assert_same(fused(program, *inputs, back_end=back_end), expected)


def test_constants_fold_to_what_would_be_computed():
    rng = np.random.default_rng(5)
    inputs = [drawn(rng, dtype, (1, 3)) for dtype in (*REALS, *WHOLES, "bool") * 2]
    found = fused(lambda _: random_program(5, *(jnp.asarray(x[0]) for x in inputs)), inputs[0])
    assert_same(found, by_xla(functools.partial(random_program, 5), *inputs))


def test_a_real_number_beyond_a_whole_one_gives_its_end():
    x = np.array([*SPECIAL, -0.9, 2.0**31, -(2.0**31) - 1, 2.0**32, 2.0**63, 2.0**64, -1e30, 1e30])

    def casts(x):
        return [x.astype(real).astype(whole) for real in REALS for whole in WHOLES]

    for back_end in BACK_ENDS:
        assert_same(fused(casts, x, back_end=back_end), by_xla(casts, x))


TABLE = np.arange(60.0).reshape(5, 4, 3)


def moves(x, at):
    """``x`` is (4, 3). ``at`` has two indices, which may lie outside it."""
    i, j = at
    return [
        (x.T, x[::-1, 1:], x[::3], jnp.tile(x, (2, 1)), jnp.stack(jnp.split(x, 2), 1), x[:0]),
        lax.pad(x, x[0, 0], [(1, -1, 1), (-1, 2, 0)]),
        lax.reshape(x, (6, 2), (1, 0)),
        (x[i], x[i, j], x[:, at], x.at[at, at].get(mode="fill"), x[np.array([3, 0, 0])]),
        (jnp.asarray(TABLE)[i], jnp.asarray(TABLE)[at, :, j], jnp.asarray(TABLE > 20)[j, ::2]),
        jnp.take_along_axis(x, jnp.stack([at, at, at[::-1], at]), 1, mode="clip"),
        lax.dynamic_slice(x, (i, j), (2, 2)),
        lax.dynamic_update_slice(x, -x[:2, :1], (j, i)),
        (x.at[i].set(7), x.at[at].add(x[:2]), x.at[:, j].max(x[:, 0]), x.at[i, j].mul(3)),
        (x.at[i].min(0, mode="clip"), x.at[np.array([1, 1, 9])].add(x[1:])),
        (x.sum(0), x.prod(1), x.max(), x.min(1), (x > 0).all(0), (x > 0).any(), x[:0].sum(0)),
        [jnp.searchsorted(np.array([-3, 0, 0, 1, 9.0]), x, side) for side in ("left", "right")],
        (x > 1) * x,
        (x.argmax(0), x.argmin(), lax.cummax(x, 1), lax.cumsum(x, 0, True), jnp.cumprod(x, 1)),
        (x @ x.T, jnp.einsum("ij,ik->ijk", x, x), jnp.einsum("ij,ij->j", x, x), x**3, x**2.0),
        (
            lax.select_n(jnp.clip(i, 0, 2), x[0], x[1], x[2]),
            jnp.isfinite(x),
            jnp.signbit(x[x.ndim]),
        ),
    ]


def loops(x, at):
    """Lanes that end after different passes, cells that swap or part, and loops within loops."""
    x, (i, j) = jnp.nan_to_num(x, nan=1, posinf=2, neginf=3), at

    def long_pass(carry, row):
        a, b, same = carry
        inner = lax.while_loop(lambda k: k < j, lambda k: k + 2, i)
        return (b, jnp.floor((a + row @ x.T @ x / 16 + inner) / 2), same), None

    def parting(state):
        count, a, b, c = state
        return count + 1, a + b, b + a, jnp.where(count > 1, c - a, c + b)

    rows = np.arange(90.0).reshape(30, 3)
    return [
        lax.while_loop(lambda state: state[0] < i, parting, (0 * j, x, x, x)),
        lax.while_loop(lambda s: s[0] < j, lambda s: (s[0] + 1, s[2], s[3], s[1]), (i, *x[:3])),
        lax.scan(long_pass, (x[0], x[0], x[1]), rows)[0],
        lax.scan(long_pass, (x[0], x[1], x[1]), jnp.tile(x, (6, 1)), reverse=True)[0],
        lax.scan(lambda total, row: (total + row, total), x[0], x, reverse=True),
        lax.fori_loop(0, i, lambda k, y: y.at[k].add(y[k - 1]), x),
        lax.switch(j, [jnp.negative, jnp.abs, lambda y: 2 * y], x),
        jax.grad(lambda y: jax.checkpoint(lambda z: (z * z[::-1]).sum())(y))(x),
    ]


@pytest.mark.parametrize("function", [moves, loops])
def test_arrays_and_loops(function):
    rng = np.random.default_rng(0)
    inputs = drawn(rng, "float64", (JOBS, 4, 3)), rng.integers(-6, 7, (JOBS, 2), np.int32)
    expected = by_xla(function, *inputs)
    for back_end in BACK_ENDS:
        assert_same(fused(function, *inputs, back_end=back_end), expected, signs=False)


def test_functions_that_newer_releases_of_jax_make_of_other_primitives():
    def function(x):
        slope = jax.grad(lambda y: jnp.tanh(y) + jnp.arcsin(y))(x[0])
        return slope, jnp.polyval(x[1:], x[0]), jnp.log2(x[1])

    x = np.random.default_rng(0).uniform(0.1, 0.9, (JOBS, 4))
    for back_end in BACK_ENDS:
        found = fused(function, x, back_end=back_end)
        np.testing.assert_allclose(found, by_xla(function, x), rtol=1e-13)


def elementary_functions(x, y):
    return {
        name: getattr(lax, name)(*[x, y][: 1 + (name in ("pow", "atan2"))])
        for name in elementary.FUNCTIONS
        if hasattr(lax, name)
    }


@pytest.mark.parametrize("back_end", ["optimized", "card"])
def test_elementary_functions_at_their_edges(back_end):
    edges = [
        *SPECIAL,
        0.5,
        -0.5,
        2.0,
        -2.0,
        3.0,
        -3.0,
        1e-300,
        -1e-30,
        709.0,
        -700.0,
        800.0,
        -800.0,
    ]
    x, y = np.array(list(itertools.product(edges, edges))).T
    for dtype, rtol in (("float64", 2e-13), ("float32", 1e-5)):
        inputs = x.astype(dtype), y.astype(dtype)
        found = fused(elementary_functions, *inputs, back_end=back_end)
        for name, expected in by_xla(elementary_functions, *inputs).items():
            tiny = np.finfo(dtype).tiny
            np.testing.assert_allclose(found[name], expected, rtol, tiny, err_msg=name)
            zeros = (expected == 0) & (found[name] == 0)
            assert (np.signbit(found[name]) == np.signbit(expected))[zeros].all(), name


def test_elementary_functions_are_good_to_a_few_roundings():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(size=100), rng.normal(size=100) * 10 ** rng.uniform(-9, 9, 100)])
    y = rng.normal(size=len(x))
    own = {"pow": mpmath.power, "exp2": lambda x: 2**x, "logistic": mpmath.sigmoid}
    own["cbrt"] = lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x))
    for name, found in fused(elementary_functions, x, y).items():
        counted = np.isfinite(found) & (abs(found) > 1e-300)
        given = [map(mpmath.mpf, each[counted]) for each in (x, y)][
            : 1 + (name in ("pow", "atan2"))
        ]
        with mpmath.workdps(40):
            exact = np.array(list(map(own.get(name) or getattr(mpmath, name), *given)), float)
        lost = 1 + abs(np.log(abs(exact))) * (name in ("pow", "exp2"))
        assert counted.sum() > 80
        assert (abs(found[counted] / exact - 1) < 4 * np.finfo(float).eps * lost).all(), name


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (jnp.sort, "uses sort"),
        (lambda x: x % 0.3, "remainder of real numbers"),
        (lambda x: abs(x + 1j), "complex128"),
        (lambda x: x.at[0].apply(jnp.sin), "applies a function"),
        (lambda x: (x[:, None, None] * np.ones((200, 200))).sum(), "too large"),
    ],
)
def test_what_cannot_be_translated_runs_on_xla(function, cause):
    x = np.random.default_rng(0).normal(size=(4, 3))
    found, refusals = compiled_and_run(functools.partial(each_job, function), x)
    np.testing.assert_allclose(found, by_xla(function, x), rtol=1e-9)
    assert cause in refusals[0]
