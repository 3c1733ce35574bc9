"""Where should four aircraft fly, and on what headings, to locate a moving radio by its Doppler?"""

import jax.numpy as jnp

import jax_utmost as ju

SPEED = 60  # of the aircraft, in m/s


def readings(fleet, radio):
    sight = radio["position"] - fleet["position"]
    ranges = jnp.linalg.norm(sight, axis=1)
    own = SPEED * jnp.stack([jnp.cos(fleet["heading"]), jnp.sin(fleet["heading"])], axis=1)
    rates = jnp.sum(sight * (radio["velocity"] - own), axis=1) / ranges
    # Neither the time nor the frequency of the signal is known, so only differences tell.
    return {"range": ranges + radio["clock"], "rate": rates + radio["drift"]}


def spacing(fleet):
    """Without it, the aircraft would share the corners of their area in pairs."""
    first, second = jnp.triu_indices(4, 1)
    return 300 - jnp.linalg.norm(fleet["position"][first] - fleet["position"][second], axis=1)


model = ju.Custom(
    readings, sigma={"range": 15, "rate": 0.3}, interest="position", prior_sigma={"velocity": 10}
)
fleet = {"position": ju.Interval([-3000, -1500], [3000, 0], (4, 2)), "heading": ju.Angle(4)}
radios = {
    "position": [[-1500, 6000], [1500, 6000]],
    "velocity": [[5, 0], [5, 0]],
    "clock": [0, 0],
    "drift": [0, 0],
}
best = ju.optimize(model, fleet, radios, constraints=spacing)
print(best)
print(f"The root mean square error is {best.value**0.5:.1f} m.")
