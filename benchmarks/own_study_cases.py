"""Problems with counts, predictions, a filter and an ODE. `BEST` is from closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np

import jax_utmost as ju


def dose_response():
    """Two yes-or-no trials. The best doses are ±1.5434."""
    model = ju.Custom(lambda dose, u: jax.nn.sigmoid(u[0] + u[1] * dose), noise="bernoulli")
    return {"model": model, "design": ju.Interval(-6, 6, 2), "unknowns": [[0, 1]], "criterion": "D"}


def photon_counts():
    """Two counts of a decay. The best times are 0 and 2."""
    model = ju.Custom(lambda time, u: jnp.exp(u[0] - u[1] * time), noise="poisson")
    return {"model": model, "design": ju.Interval(0, 10, 2), "unknowns": [[0, 1]], "criterion": "D"}


def worst_prediction():
    """A parabola, to be predicted at 1,001 places. The best readings are at -1, 0 and 1."""
    places = np.linspace(-1, 1, 1001)
    model = ju.Custom(
        lambda x, u: jnp.polyval(u, x), sigma=1.0, interest=lambda u: jnp.polyval(u, places)
    )
    return {
        "model": model,
        "design": ju.Interval(-1, 1, 3),
        "unknowns": [[0, 0, 0]],
        "criterion": "G",
    }


def filtered():
    """A Kalman filter reads a random walk in the plane along one direction at each of 60 steps."""

    def information(angles, position):
        def step(known, angle):
            row = jnp.array([jnp.cos(angle), jnp.sin(angle)])
            return jnp.linalg.inv(jnp.linalg.inv(known) + 0.1 * jnp.eye(2)) + jnp.outer(
                row, row
            ), None

        return jax.lax.scan(step, jnp.eye(2), angles)[0]

    return {
        "model": ju.Custom(information=information),
        "design": ju.Angle(60),
        "unknowns": [[0, 0]],
    }


def two_tanks(adjoint="ForwardMode"):
    """The second of two tanks, by an adaptive ODE solver. The best times are 1.229 and 6.858."""
    import diffrax

    def readings(times, rates):
        term = diffrax.ODETerm(lambda t, y, k: jnp.array([-k[0] * y[0], k[0] * y[0] - k[1] * y[1]]))
        steps, at = diffrax.PIDController(1e-9, 1e-12), diffrax.SaveAt(ts=jnp.sort(times))
        start, mode = jnp.array([1.0, 0]), getattr(diffrax, adjoint)()
        solved = diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            0,
            20,
            0.1,
            start,
            rates,
            saveat=at,
            stepsize_controller=steps,
            adjoint=mode,
        )
        return solved.ys[:, 1]

    return {
        "model": ju.Custom(readings, sigma=1.0),
        "design": ju.Interval(0, 20, 2),
        "unknowns": [[0.7, 0.2]],
        "criterion": "D",
    }


BEST = {
    dose_response: 1.60707083,
    photon_counts: 0.61370564,
    worst_prediction: 1.0,
    filtered: 0.810475,
    two_tanks: 0.42041541,
}
