"""`Custom`: a user's own model."""

from collections.abc import Sequence

from jax_utmost.common import checks
from jax_utmost.common.types import Tree
from jax_utmost.models.counts import LAWS
from jax_utmost.models.custom_noise import check_constant
from jax_utmost.models.user_functions import UserFunction, arrays


class Custom:
    """Your own measurement: what the sensors read, as a JAX function, and its noise.

    ``design`` and ``unknowns`` are dicts of arrays, or single arrays. Where a dict is flattened,
    its keys are sorted. With scenarios, ``readings`` and a function for the noise get theirs as a
    third argument, and so does ``information``.

    Args:
        readings: ``readings(design, unknowns)`` gives what all the sensors read without noise,
            as an array or a dict of arrays.
        sigma: Standard deviations that broadcast against the readings, a dict of them with the
            readings' keys, or a function of ``(design, unknowns)`` that returns either.
        cov: Or the covariance of the flattened readings, a dict with one for each of their keys,
            or such a function.
        interest: What is to be estimated well: a key of the unknowns, a list of keys, or a
            function of the unknowns. By default all of them. The others are estimated too.
        prior_sigma: The standard deviation of what is known before, for some keys of the unknowns.
            It may be a function of the scenario, as may ``prior``.
        prior: Or its covariance, for some keys. A single matrix is for all the unknowns.
        noise_informs: Whether the noise's dependence on the unknowns counts as information.
        noise: With ``"poisson"`` the readings are mean counts, and with ``"bernoulli"`` the
            probabilities of a yes. Neither takes ``sigma`` or ``cov``.
        information: In place of readings and their noise, ``information(design, unknowns)`` gives
            the Fisher information over the flattened unknowns.

    >>> ranges = ju.Custom(lambda sensors, x: jnp.linalg.norm(sensors - x, axis=1), sigma=0.1)
    >>> print(ju.crlb(ranges, np.eye(2), np.zeros(2)).round(4).diagonal())
    [0.01 0.01]
    """

    def __init__(
        self,
        readings: UserFunction | None = None,
        *,
        sigma: Tree = None,
        cov: Tree = None,
        interest: str | Sequence[str] | UserFunction | None = None,
        prior_sigma: Tree = None,
        prior: Tree = None,
        noise_informs: bool = False,
        noise: str = "gaussian",
        information: UserFunction | None = None,
    ) -> None:
        self.noise = checks.one_of("noise", noise, ("gaussian", *LAWS))
        has_own_noise = sigma is not None or cov is not None or noise_informs
        if information is not None:
            if not callable(information):
                raise ValueError("information must be a function of (design, unknowns)")
            if readings is not None or has_own_noise or noise in LAWS:
                raise ValueError("information stands for the readings and their noise: give one")
        elif not callable(readings):
            raise ValueError("readings must be a function of (design, unknowns)")
        elif noise in LAWS and has_own_noise:
            raise ValueError(
                f"{noise} noise follows from the readings: leave out sigma, cov and noise_informs"
            )
        elif noise not in LAWS and (sigma is None) == (cov is None):
            raise ValueError(
                "Custom needs its noise as exactly one of sigma and cov, or noise='poisson' or "
                "'bernoulli'"
            )
        if not (interest is None or callable(interest) or isinstance(interest, str | list | tuple)):
            raise ValueError("interest must be a key of the unknowns, a list of keys or a function")

        def checked(name: str, given: Tree) -> Tree:
            if given is None or callable(given):
                return given
            given = arrays(name, given)
            check_constant(name, given, matrix=not name.endswith("sigma"))
            return given

        self.readings, self.information, self.interest = readings, information, interest
        self.sigma, self.cov = checked("sigma", sigma), checked("cov", cov)
        self.prior_sigma, self.prior = checked("prior_sigma", prior_sigma), checked("prior", prior)
        self.noise_informs = checks.flag("noise_informs", noise_informs)

    def __repr__(self) -> str:
        return f"Custom({getattr(self.readings or self.information, '__name__', 'readings')})"
