"""One stable orientation among the rotations and reflections that change no value."""

from __future__ import annotations

import numpy as np

from jax_utmost.information import row_dot, unit_rows

# A sensor defines the next axis if it stands out from the earlier ones by this share of the most
# that any does. No regular layout has this sine, so rounding never decides.
_STANDS_OUT = 0.2371


def canonical(directions: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Orthogonal ``(scenarios, n, n)`` to multiply directions by, which act within ``axes`` only.

    The first sensor goes on the first axis, the next one that is clear of it to the positive
    side of the second, and so on.
    """
    count, _, n = directions.shape
    whole = len(axes) == n
    # The axes stand behind the sensors, faintly, so that a flat layout still gets a full basis.
    faint = np.broadcast_to(1e-6 * np.eye(len(axes)), (count, len(axes), len(axes)))
    rest = np.concatenate([directions if whole else directions @ axes.T, faint], axis=1)
    basis = np.empty((count, len(axes), len(axes)))
    for column in range(len(axes)):
        squares = row_dot(rest, rest)
        first = np.argmax(squares >= _STANDS_OUT**2 * squares.max(axis=1, keepdims=True), axis=1)
        axis = rest[np.arange(count), first]
        for earlier in range(column):
            axis = axis - basis[:, :, earlier] * row_dot(axis, basis[:, :, earlier])[:, None]
        basis[:, :, column] = axis = unit_rows(axis)
        if column + 1 < len(axes):
            rest = rest - (rest @ axis[:, :, None]) * axis[:, None, :]
    return basis if whole else np.asarray(np.eye(n) - axes.T @ axes + axes.T @ basis @ axes)
