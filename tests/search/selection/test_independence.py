"""Which functions treat each candidate alone and alike. Nothing here is compiled as a kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_utmost as ju
from jax_utmost.models.criteria import CRITERIA
from jax_utmost.models.own_readings import readings_of
from jax_utmost.search.problem import Problem
from jax_utmost.search.selection.structure import Inseparable, structure_of
from jax_utmost.search.space import Space

ROWS, TABLE = np.random.default_rng(0).normal(size=(9, 2)), np.linspace(1, 2, 9)
EACH = [0, 1, 2, 3]


def ranges(rows, x):
    return jnp.linalg.norm(rows - x, axis=1)


def squares(rows):
    return ((rows[:, None] - rows) ** 2).sum(-1)


def structure(model, design=None):
    space = Space(design or ju.Subset(ROWS, 4))
    given = None, None, CRITERIA["A"], False, np.zeros((1, 2)), np.ones(1)
    return structure_of(Problem(readings_of(model), space, *given))


def _decay(rate, row):
    return jax.lax.fori_loop(0, 3, lambda _, y: y - row[0] * rate * y, 1.0)


@pytest.mark.parametrize(
    ("readings", "owners"),
    [
        (lambda rows, x: jnp.einsum("ij,j->i", rows, x), EACH),
        (
            lambda rows, x: {"a": rows * x, "b": ranges(rows, x)[::-1]},
            [*np.repeat(EACH, 2), 3, 2, 1, 0],
        ),
        (lambda rows, x: jnp.append(ranges(rows, x), x[0]), [*EACH, -1]),
        (lambda rows, x: jnp.diag(rows[:, 0]) @ ranges(rows, x), EACH),
        (lambda rows, x: jnp.polyval(x, rows[:, 0]) + jnp.tanh(jnp.log2(rows @ x)), EACH),
        (lambda rows, x: jax.scipy.special.gammaln(rows @ x) + jnp.sinc(rows @ x), EACH),
        (lambda rows, x: jnp.interp(rows @ x, TABLE, TABLE**3), EACH),
        (lambda rows, x: jnp.fft.rfft(rows * x).real[:, 1], EACH),
        (lambda rows, x: ranges(rows.at[:, 1].set(0), x), EACH),
        (lambda rows, x: jnp.asarray(TABLE)[rows[:, 0].astype(int)] * x[0], EACH),
        (lambda rows, x: jnp.sort(rows * x, axis=1).cumsum(1)[:, 1], EACH),
        (lambda rows, x: jax.vmap(_decay, (None, 0))(x[0], rows), EACH),
        (lambda rows, x: jax.lax.map(lambda row: jax.scipy.special.erf(row @ x), rows), EACH),
        (
            lambda rows, x: jax.vmap(
                lambda r: jnp.linalg.solve(jnp.outer(r, r) + jnp.eye(2), x)[0]
            )(rows),
            EACH,
        ),
    ],
)
def test_the_owner_of_each_reading(readings, owners):
    assert structure(ju.Custom(readings, sigma=1)).owners.tolist() == owners


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"readings": lambda rows, x: ranges(rows, x)[1:] - ranges(rows, x)[0]}, "depend on which"),
        ({"readings": lambda rows, x: ranges(rows - rows.mean(0), x)}, "depend on which"),
        ({"readings": lambda rows, x: jnp.sort(ranges(rows, x))}, "depend on which"),
        ({"readings": lambda rows, x: ranges(rows, x).cumsum()}, "depend on which"),
        ({"readings": lambda rows, x: jnp.fft.fft(ranges(rows, x)).real}, "depend on which"),
        ({"readings": lambda rows, x: jnp.polyval(rows[:, 0], rows @ x)}, "depend on which"),
        ({"readings": lambda rows, x: jnp.interp(rows @ x, *rows.T)}, "depend on which"),
        # No trial with these candidates would show it, as none are so near.
        ({"sigma": lambda rows, x: 1 + (squares(rows) < 1e-9).sum(1)}, "depend on which"),
        ({"sigma": [1, 1, 1, 2]}, "not treated alike"),
        ({"readings": lambda rows, x: ranges(rows, x)[:3]}, "not treated alike"),
        ({"readings": lambda rows, x: ranges(rows, x).at[2].set(rows[2] @ x)}, "not treated alike"),
        ({"sigma": None, "cov": 0.5 ** abs(np.subtract.outer(EACH, EACH))}, "not treated alike"),
        ({"sigma": None, "cov": lambda rows, x: jnp.exp(-squares(rows) / rows.var())}, "depend on"),
    ],
)
def test_what_cannot_be_tabulated(arguments, cause):
    with pytest.raises(Inseparable, match=cause):
        structure(ju.Custom(**{"readings": ranges, "sigma": 1} | arguments))


def test_a_covariance_links_candidates_only_where_it_is_not_zero():
    def found(cov):
        return structure(ju.Custom(ranges, cov=cov))[2:]

    assert found(lambda rows, x: jnp.diag(ranges(rows, x))) == (False, False)
    assert found(lambda rows, x: jnp.exp(-squares(rows))) == (True, False)
    assert found(lambda rows, x: jnp.exp(-squares(rows) * x[0])) == (True, True)
    assert found(np.eye(4) + 1) == (True, False)


def test_built_in_models_and_shares_with_a_noise_for_each_row():
    hybrid = [ju.TDOA(sigma=1), ju.AOA(sigma=1)]
    assert structure(hybrid).owners.tolist() == EACH * 2
    assert structure(ju.Custom(ranges, sigma=TABLE), ju.Shares(ROWS)).owners.tolist() == [*range(9)]
