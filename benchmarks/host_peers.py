"""Peers that solve one problem at a time on the host: SciPy, Pymanopt and the paper's algorithm.

Each takes a criterion, W scaled to trace n, a start and a deadline, and returns directions.
"""

import time

import numpy as np
from scipy import optimize


def gradient_tolerance(count):
    """About the loosest at which nearly all runs end within 1e-6 of a minimum, for A and D."""
    return 1.2e-3 / max(count, 6) ** 1.5


def sharpnesses(criterion):
    """E has a kink at its optimum, so the peers minimize p-norms of the CRLB's eigenvalues, each
    from the minimum of the one before. The last is within 2e-6 of E."""
    return (8.0, 128.0, 2048.0, 32768.0, 524288.0) if criterion == "E" else (1.0,)


def log_value_and_gradient(criterion, W, H, sharpness):
    """The logarithm of the criterion as a variance, and its gradient in H."""
    WH = W @ H
    if criterion == "E":
        values, vectors = np.linalg.eigh(H.T @ WH)
        shares = abs(values[0] / values) ** sharpness
        slope = (vectors * (-2 * shares / (shares.sum() * values))) @ vectors.T
        return np.log(shares.sum()) / sharpness - np.log(abs(values[0])), WH @ slope
    C = np.linalg.inv(H.T @ WH)
    if criterion == "D":
        return np.log(abs(np.linalg.det(C))) / len(C), WH @ (C * (-2 / len(C)))
    trace = abs(C.trace())
    return np.log(trace), WH @ (C @ C * (-2 / trace))


def scipy_lbfgs(criterion, W, start, deadline=None):
    def objective(x, sharpness):
        x = x.reshape(start.shape)
        lengths = np.sqrt((x * x).sum(axis=1))[:, None]
        H = x / lengths
        value, G = log_value_and_gradient(criterion, W, H, sharpness)
        return value, ((G - H * (G * H).sum(axis=1)[:, None]) / lengths).ravel()

    options = {"gtol": gradient_tolerance(len(W)) / 2, "ftol": 1e-13, "maxiter": 3000}
    x = start.ravel()
    for sharpness in sharpnesses(criterion):
        x = optimize.minimize(objective, x, sharpness, "L-BFGS-B", True, options=options).x
    return x.reshape(start.shape)


def pymanopt_cg(criterion, W, start, deadline):
    import pymanopt

    manifold = pymanopt.manifolds.Oblique(*start.T.shape)

    @pymanopt.function.numpy(manifold)
    def cost(X):
        return log_value_and_gradient(criterion, W, X.T, sharpness)[0]

    @pymanopt.function.numpy(manifold)
    def gradient(X):
        return log_value_and_gradient(criterion, W, X.T, sharpness)[1].T

    point = start.T
    for sharpness in sharpnesses(criterion):  # noqa: B007  (the two functions read it)
        optimizer = pymanopt.optimizers.ConjugateGradient(
            verbosity=0,
            min_gradient_norm=gradient_tolerance(len(W)),
            max_iterations=2000,
            max_time=max(deadline - time.time(), 0.1),
        )
        problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
        point = optimizer.run(problem, initial_point=point).point
    return point.T


class ConvexE:
    """The paper's problem in (theta, t) for E, set up once in CVXPY."""

    def __init__(self, dim):
        import cvxpy as cp

        self.s, self.a = cp.Parameter(dim, nonneg=True), cp.Parameter(nonneg=True)
        self.theta, t = cp.Variable(dim), cp.Variable()
        objective = t + self.a / 2 * cp.sum(self.theta) - self.s @ cp.sqrt(self.theta)
        self.problem = cp.Problem(cp.Minimize(objective), [cp.inv_pos(self.theta) <= t])

    def __call__(self, s, a, **options):
        self.s.value, self.a.value = s, a
        self.problem.solve(solver="CLARABEL", **options)
        return np.sqrt(self.theta.value)


def paper_numpy(criterion, W, start, deadline, rho=10.0):
    """Algorithms 1 to 3 with Phi = W^(1/2) and R = I, the splitting on which they do best."""
    values, vectors = np.linalg.eigh(W)
    Phi = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    shifted, convex = (
        W - values[-1] * np.eye(len(W)),
        ConvexE(start.shape[1]) if criterion == "E" else None,
    )
    H, G = start, np.zeros_like(start)
    for _ in range(1000):
        U, s, Vt = np.linalg.svd(G + rho * Phi @ H, full_matrices=False)
        if criterion == "A":
            gamma = np.array([np.roots([rho, -each, 0, 0, -2]).real.max() for each in s])
        else:
            gamma = convex(s, rho) if convex else (s + np.sqrt(s**2 + 8 * rho)) / (2 * rho)
        X, before = (U * gamma) @ Vt, H
        linear = Phi @ (G - rho * X)
        for _ in range(50):
            B, last = rho * shifted @ H + linear, H
            H = -B / np.linalg.norm(B, axis=1, keepdims=True)
            if np.abs(H - last).max() < 1e-6:
                break
        G = G + rho * (Phi @ H - X)
        if (
            max(np.abs(Phi @ H - X).max(), np.abs(H - before).max()) < 1e-5
            or time.time() > deadline
        ):
            break
    return H


HOST_PEERS = {"SciPy L-BFGS-B": scipy_lbfgs, "Pymanopt": pymanopt_cg, "paper in NumPy": paper_numpy}


def run_for(name, criterion, W, starts, seconds):
    """In a worker process: the directions of as many problems as fit, the time, and its memory."""
    import psutil
    from threadpoolctl import threadpool_limits

    if name == "Pymanopt":
        import pymanopt  # noqa: F401  (imported before the clock starts)
    if name == "paper in NumPy" and criterion == "E":
        import cvxpy  # noqa: F401
    with threadpool_limits(1):
        found, begin = [], time.time()
        for weights, start in zip(W, starts, strict=True):
            found.append(HOST_PEERS[name](criterion, weights, start, begin + 3 * seconds))
            if time.time() - begin > seconds:
                break
        return np.array(found), time.time() - begin, psutil.Process().memory_info().rss / 1e6
