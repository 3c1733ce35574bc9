"""Statistics that wild values and gaps, which are NaN, do not disturb."""

import numpy as np

# The deviation of a Gaussian over the median of its magnitude.
GAUSSIAN = 1.4826


def median(values: np.ndarray, axis: int) -> np.ndarray:
    """Of those that are not NaN, with the axis kept. It is zero where there are none."""
    count = np.sum(~np.isnan(values), axis=axis, keepdims=True)
    ordered = np.sort(values, axis=axis)
    low, high = (np.take_along_axis(ordered, k, axis) for k in ((count - 1) // 2, count // 2))
    return np.where(count > 0, (low + high) / 2, 0)


def spread(values: np.ndarray) -> np.ndarray:
    """A deviation for each column."""
    return np.asarray(GAUSSIAN * median(np.abs(values - median(values, 0)), 0)[0])


def repeated(values: np.ndarray, most: int = 5) -> list[float]:
    """Values that occur far more often than those next to them in size, the commonest first."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    found = []
    for index in np.argsort(-counts, kind="stable")[:most]:
        beside = np.r_[counts[max(index - 3, 0) : index], counts[index + 1 : index + 4]]
        if len(beside) and counts[index] >= 5 * np.median(beside):
            found.append(float(distinct[index]))
    return found
