"""What a skilled user would write to choose among candidates: an exchange in NumPy, and CVXPY."""

import time
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

RIDGE = 1e-9


class Tabulated(NamedTuple):
    rows: np.ndarray  # (T, N, c, p), whitened unless there is a cov, with the interest last
    base: np.ndarray  # (p, p)
    cov: np.ndarray | None  # (N, N)
    interests: int
    count: int
    criterion: str
    worst: bool


def tabulated(case):
    """For the benchmark's cases, whose functions take all the candidates at once."""
    model, every = case["model"], case["design"].candidates

    def rows(point):
        flat, unravel = ravel_pytree(point)
        sigma = model.sigma(every, point) if callable(model.sigma) else model.sigma
        slopes = jax.jacfwd(lambda x: model.readings(every, unravel(x)))(flat)
        if sigma is not None:
            slopes = jax.tree.map(lambda J, own: (J.T / own).T, slopes, sigma)
        return jax.numpy.stack(jax.tree.leaves(slopes), 1)

    with jax.enable_x64(True):
        found = np.asarray(jax.vmap(rows)(case["unknowns"]))
        cov = model.cov and np.asarray(model.cov(every, None))
    p = found.shape[-1]
    base = np.eye(p) * (RIDGE if model.prior_sigma is None else model.prior_sigma**-2)
    settings = case["design"].count, case.get("criterion", "A"), case.get("over") == "worst"
    return Tabulated(found, base, cov, 2 if model.interest else p, *settings)


def _fedorov(table, members):
    """One point and one reading each. A few members' swaps are scored at once, by rank two."""
    X, trace = table.rows[0, :, 0], table.criterion != "D"
    parts, idle, turn = np.array_split(np.arange(table.count), -(-table.count // 16)), 0, 0
    C = np.linalg.inv(table.base + X[members].T @ X[members])
    Z = X @ C
    d, a = np.vecdot(Z, X), np.vecdot(Z, Z)
    while idle < len(parts):
        own, turn, idle = members[part := parts[turn % len(parts)]], turn + 1, idle + 1
        cross, left = Z[own] @ X.T, 1 - d[own, None]
        gain = ratio = left * (1 + d) + cross**2
        if trace:
            fall = left * a + 2 * cross * (Z[own] @ Z.T) - (1 + d) * a[own, None]
            gain = 1 + np.where(ratio > 1e-9, fall / np.maximum(ratio, 1e-9), 0) / C.trace()
        gain[:, members] = 0
        i, j = np.unravel_index(gain.argmax(), gain.shape)
        if gain[i, j] > 1 + 1e-7:
            pair = X[[j, own[i]]]
            U = C @ pair.T
            update = np.linalg.solve(np.diag([1.0, -1]) + pair @ U, U.T)
            C, Z = C - U @ update, Z - (X @ U) @ update
            d, a = np.vecdot(Z, X), np.vecdot(Z, Z) if trace else None
            members[part[i]], idle = j, 0
    return C.trace() if trace else np.linalg.slogdet(C)[1]


def _sizes(table, C, X, outer):
    """``(T, N)``, with each candidate added to an information whose inverse is C."""
    k, B = table.interests, C[:, -table.interests :]
    if table.criterion == "E":
        u = X[:, :, 0] @ B.mT
        u /= np.sqrt(1 + np.vecdot(X[:, :, 0] @ C, X[:, :, 0]))[..., None]
        return np.linalg.eigvalsh(B[:, None, :, -k:] - u[..., None] * u[..., None, :])[..., -1]
    # With few unknowns, every quadratic form is one product with a table of x x'.
    forms = np.stack([C, B.mT @ B], 1).reshape(len(C), 2, -1) @ outer
    d, a = np.moveaxis(forms.reshape(len(C), 2, X.shape[2], X.shape[2], -1), 0, 3)
    if table.criterion == "D":
        return np.linalg.slogdet(C)[1][:, None] - np.log1p(d[0, 0])
    whole = np.linalg.trace(B[..., -k:])[:, None]
    if len(d) == 1:
        return whole - a[0, 0] / (1 + d[0, 0])
    first, second = 1 + d[0, 0], 1 + d[1, 1]
    fall = second * a[0, 0] + first * a[1, 1] - 2 * d[0, 1] * a[0, 1]
    return whole - fall / (first * second - d[0, 1] ** 2)


def _outer(X):
    return np.einsum("tnai,tnbj->tijabn", X, X).reshape(len(X), X.shape[-1] ** 2, -1)


def _one_at_a_time(table, members, outer, power):
    idle, turn, X = 0, 0, table.rows
    while idle < table.count:
        others = np.delete(members, slot := turn % table.count)
        white = table.rows[:, others].reshape(len(X), -1, X.shape[-1])
        if table.cov is not None:
            root = np.linalg.inv(np.linalg.cholesky(table.cov[np.ix_(others, others)]))
            links, white = root @ table.cov[others], root @ white
            left = np.maximum(table.cov.diagonal() - (links**2).sum(0), 1e-12)
            X = ((table.rows[:, :, 0] - links.T @ white) / np.sqrt(left)[:, None])[:, :, None]
            outer = _outer(X)
        sizes = _sizes(table, np.linalg.inv(table.base + white.mT @ white), X, outer)
        if power == 1:
            costs = sizes.mean(0)
        else:
            costs = top = sizes.max(0)
            if power < np.inf:
                sizes = sizes / top
                for _ in range(power.bit_length() - 1):
                    sizes *= sizes
                costs = top * sizes.sum(0) ** (1 / power)
        costs[others] = np.inf
        best, now, turn, idle = costs.argmin(), costs[members[slot]], turn + 1, idle + 1
        if costs[best] < now - 1e-7 * abs(now):
            members[slot], idle = best, 1
    return costs[members[slot]]


def exchanges(table, seed, seconds):
    """In a worker process: the values of as many random starts as fit, and their time."""
    from threadpoolctl import threadpool_limits

    rng, (points, size, *_), values = np.random.default_rng(seed), table.rows.shape, []
    outer = _outer(table.rows) if points > 1 else None
    with threadpool_limits(1):
        began = time.perf_counter()
        while time.perf_counter() - began < seconds:
            members = rng.choice(size, table.count, replace=False)
            if points == 1:
                value = _fedorov(table, members)
            if points > 1 or table.criterion == "E":
                for power in (4, 32, np.inf) if table.worst else (1,):
                    value = _one_at_a_time(table, members, outer, power)
            values.append(value)
        return np.array(values), time.perf_counter() - began


def shares_by_cvxpy(rows, criterion):
    """The value of the best shares, and the seconds, for the faster of two solvers."""
    import cvxpy

    shares, p = cvxpy.Variable(len(rows), nonneg=True), rows.shape[1]
    outer = np.einsum("ni,nj->ijn", rows, rows).reshape(p * p, -1)
    F = cvxpy.reshape(outer @ shares, (p, p), order="C")
    bound = cvxpy.Variable((p, p), symmetric=True)
    limits = [cvxpy.sum(shares) == 1]
    if criterion == "A":
        limits.append(cvxpy.bmat([[bound, np.eye(p)], [np.eye(p), F]]) >> 0)
    cost = {"A": cvxpy.trace(bound), "D": -cvxpy.log_det(F), "E": -cvxpy.lambda_min(F)}[criterion]
    found = []
    for options in ({"solver": "CLARABEL"}, {"solver": "SCS", "eps": 1e-6, "time_limit_secs": 30}):
        began = time.perf_counter()
        value = cvxpy.Problem(cvxpy.Minimize(cost), limits).solve(**options)
        found.append((time.perf_counter() - began, -1 / value if criterion == "E" else value))
    return min(found)[::-1]
