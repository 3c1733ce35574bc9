"""Two transmitters and four receivers along a coast watch a strait, for its worst point."""

import jax.numpy as jnp

import jax_utmost as ju


def legs(sites, ship):
    """From each transmitter to the ship, as a column, and from there to each receiver."""
    out = jnp.linalg.norm(sites["transmitters"] - ship, axis=1)
    back = jnp.linalg.norm(sites["receivers"] - ship, axis=1)
    return out[:, None], back[None]


def path_lengths(sites, ship):
    out, back = legs(sites, ship)
    return out + back


def sigma(sites, ship):
    """By the radar equation the noise grows with both legs. It is 10 m for two of 5 km."""
    out, back = legs(sites, ship)
    return 10 * (out / 5000) * (back / 5000)


coast = [0, -500], [20_000, 0]
sites = {"transmitters": ju.Interval(*coast, (2, 2)), "receivers": ju.Interval(*coast, (4, 2))}
ships = [[x, y] for x in range(2000, 20_000, 4000) for y in (3000, 8000)]
best = ju.optimize(ju.Custom(path_lengths, sigma=sigma), sites, ships, over="worst")
print(best)
print(f"The error is at most {best.value**0.5:.1f} m.")
