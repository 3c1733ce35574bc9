"""How the work on a scenario ended."""

from enum import IntEnum


class Status(IntEnum):
    """How a scenario ended. In a batch, ``status`` is an integer array of these.

    Only `optimize` gives ``INFEASIBLE``, ``SINGULAR`` and ``INTERRUPTED``.

    >>> print(ju.solve(ju.TOA(sigma=1.0), count=6).status)
    converged
    """

    CONVERGED = 0
    NOT_CONVERGED = 1
    INVALID_INPUT = 2
    INFEASIBLE = 3
    SINGULAR = 4
    INTERRUPTED = 5

    @property
    def message(self) -> str:
        """What it means, and what to try."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name.lower()


_MESSAGES = {
    Status.CONVERGED: "The placement is a stationary point to the tolerance.",
    Status.NOT_CONVERGED: (
        "The run ended short of the tolerance, and this is the best placement that it met. "
        "Raise max_iterations, or use the default method in float64."
    ),
    Status.INVALID_INPUT: "The scenario's values are not valid, and its results are NaN.",
    Status.INFEASIBLE: "No design was found that meets the constraints. This one comes nearest.",
    Status.SINGULAR: "No design was found from which the interest can be estimated.",
    Status.INTERRUPTED: "Ctrl-C or the time limit cut the search short. This is the best so far.",
}


class ScenarioWarning(UserWarning):
    """Some scenarios of a batch were not valid. The others were solved.

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=ju.ScenarioWarning):
    ...     ju.solve(ju.TOA(sigma=[[1.0], [-1.0]]), count=6).value.round(6)
    array([1.5, nan])
    """
