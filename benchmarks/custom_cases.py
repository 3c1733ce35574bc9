"""Eight problems with their own readings, as arguments of `optimize`, and their best known values.

Those values are the best of 400 starts of SciPy's L-BFGS-B, or of SLSQP for `swarm`. For
`selection` every subset was tried.
"""

import itertools

import jax.numpy as jnp
import numpy as np

import jax_utmost as ju


def distance(a, b):
    return jnp.linalg.norm(a - b, axis=-1)


def along(angles):
    return jnp.column_stack([jnp.cos(angles), jnp.sin(angles)])


def at_height_zero(places):
    return jnp.column_stack([places, jnp.zeros(len(places))])


def lattice(*sides):
    return np.array(list(itertools.product(*sides)), float)


def satellites():
    """The squared GDOP of seven satellites above the horizon."""

    def pseudoranges(sky, receiver):
        level = along(sky["azimuth"]) * jnp.cos(sky["elevation"])[:, None]
        up = jnp.sin(sky["elevation"])
        return receiver["clock"] - jnp.column_stack([level, up]) @ receiver["position"]

    return {
        "model": ju.Custom(pseudoranges, sigma=1),
        "design": {"azimuth": ju.Angle(7), "elevation": ju.Interval(0, np.pi / 2, 7)},
        "unknowns": {"position": [[0, 0, 0]], "clock": [0]},
    }


def multistatic():
    """Two transmitters and three receivers on a shore. The noise grows with both legs."""

    def echoes(sites, target):
        return distance(sites["tx"], target)[:, None] + distance(sites["rx"], target)[None]

    def sigma(sites, target):
        return jnp.outer(distance(sites["tx"], target), distance(sites["rx"], target)) / 2500

    shore = [0, 0], [100, 10]
    return {
        "model": ju.Custom(echoes, sigma=sigma),
        "design": {"tx": ju.Interval(*shore, (2, 2)), "rx": ju.Interval(*shore, (3, 2))},
        "unknowns": lattice([20, 40, 60, 80], [20, 40, 60, 80]),
    }


def doppler(prior_sigma=20.0):
    """Four aircraft at 50 m/s take the TDOA and the FDOA of a moving emitter."""

    def delays_and_shifts(fleet, emitter):
        ranges = distance(emitter["position"], fleet["position"])
        motion = emitter["velocity"] - 50 * along(fleet["heading"])
        rates = jnp.vecdot(emitter["position"] - fleet["position"], motion) / ranges
        return {"range": ranges + emitter["clock"], "rate": rates + emitter["drift"]}

    sigma, prior = {"range": 10, "rate": 0.2}, prior_sigma and {"velocity": prior_sigma}
    area = ju.Interval([-2000, -1000], [2000, 0], (4, 2))
    emitters = {"position": lattice([-1000, 0, 1000], [5000]), "velocity": [[10, 0]] * 3}
    return {
        "model": ju.Custom(delays_and_shifts, sigma=sigma, interest="position", prior_sigma=prior),
        "design": {"position": area, "heading": ju.Angle(4)},
        "unknowns": emitters | {"clock": np.zeros(3), "drift": np.zeros(3)},
    }


def path():
    """A drone takes twelve bearings, 50 m apart, and turns by at most 15° between them."""

    def bearings(plan, target):
        courses = jnp.cumsum(jnp.append(plan["first"], plan["turns"]))
        east, north = (target - jnp.cumsum(50 * along(courses), axis=0)).T
        return jnp.arctan2(north, east)

    turn = np.radians(15)
    return {
        "model": ju.Custom(bearings, sigma=np.radians(1), prior_sigma=200),
        "design": {"first": ju.Angle(), "turns": ju.Interval(-turn, turn, 11)},
        "unknowns": [[1000, 0], [900, 200], [1100, -100]],
    }


def magnet():
    """Four three-axis magnetometers below a dipole whose moment is unknown too."""

    def fields(places, dipole):
        arms = at_height_zero(places) - dipole["position"]
        lengths = jnp.linalg.norm(arms, axis=1, keepdims=True)
        lengthwise = arms * (arms @ dipole["moment"])[:, None]
        return 1e-7 * (3 * lengthwise / lengths**5 - dipole["moment"] / lengths**3)

    places = lattice([-0.03, 0.03], [-0.03, 0.03], [0.1])
    return {
        "model": ju.Custom(fields, sigma=1e-7, interest="position"),
        "design": ju.Interval(-0.15, 0.15, (4, 2)),
        "unknowns": {"position": places.repeat(3, 0), "moment": np.tile(np.eye(3) / 10, (4, 1))},
    }


def earthquake():
    """Six stations. Neither the time of the quake nor the speed of its wave is known."""

    def arrivals(places, quake):
        return quake["time"] + distance(at_height_zero(places), quake["source"]) * quake["slowness"]

    sources = lattice([-2000, 2000], [-2000, 2000], [-5000])
    return {
        "model": ju.Custom(arrivals, sigma=0.01, interest="source"),
        "design": ju.Interval(-20_000, 20_000, (6, 2)),
        "unknowns": {"source": sources, "time": [0] * 4, "slowness": [1 / 6000] * 4},
    }


def swarm():
    """Five drones at a height of 50 m stay 30 m apart. Near ones share their shadowing."""
    first, second = np.triu_indices(5, 1)

    def strengths(drones, source):
        return source["power"] - 10 * jnp.log10(((drones - source["target"]) ** 2).sum(1) + 50**2)

    def shadowing(drones, source):
        squares = ((drones[:, None] - drones[None]) ** 2).sum(2)
        return 4 * jnp.eye(5) + 12 * jnp.exp(-squares / 6400)

    return {
        "model": ju.Custom(strengths, cov=shadowing, interest="target"),
        "design": ju.Interval([-100, -40], [100, 0], (5, 2)),
        "unknowns": {"target": lattice([-20, 30], [60, 100]), "power": [0] * 4},
        "over": "worst",
        "constraints": lambda drones: 30 - distance(drones[first], drones[second]),
    }


def selection():
    """Five of 24 TDOA receivers. Each row is a position and a deviation."""
    rows = np.random.default_rng(1).uniform([-100, -100, 0, 0.5], [100, 100, 25, 2], (24, 4))

    def arrivals(chosen, source):
        return distance(chosen[:, :3], source["target"]) + source["clock"]

    return {
        "model": ju.Custom(arrivals, sigma=lambda chosen, _: chosen[:, 3], interest="target"),
        "design": ju.Subset(rows, 5),
        "unknowns": {"target": lattice([-20, 20], [-20, 20], [0]), "clock": [0] * 4},
        "criterion": "D",
    }


BEST = {
    satellites: 1.7,
    multistatic: 1.10514119,
    doppler: 989.449573,
    path: 457.968479,
    magnet: 2.04736288e-06,
    earthquake: 44393.0791,
    swarm: 23243.8631,
    selection: -0.362715159,
}
CASES = {case.__name__: case for case in BEST}
