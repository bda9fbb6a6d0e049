"""What a marginal distribution must state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayes_dvine.numerics import Tensor
from bayes_dvine.numerics.engine.kernel import Kernel
from bayes_dvine.numerics.interval import REAL, Interval
from bayes_dvine.numerics.stable import expit
from bayes_dvine.parameters.parameter import Parameter


class Link(NamedTuple):
    """Ties a distribution's `mu` to the linear predictor."""

    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[Tensor], Tensor]


@Kernel
def exponential(x: Tensor) -> Tensor:
    """Return exp(x)."""
    return pt.exp(x)


LINKS = {
    "identity": Link(lambda mu: mu, lambda eta: eta),
    "log": Link(np.log, exponential),
    "logit": Link(special.logit, expit),
}


def _unchanged(y: np.ndarray) -> np.ndarray:
    return y


def _residual_sd(y: np.ndarray, mu: np.ndarray) -> float:
    return float(np.sqrt(np.mean((y - mu) ** 2)))


@dataclass(frozen=True)
class Distribution:
    """Three kernels that take a point, then `mu`, `sigma` and the values of `shapes`."""

    name: str
    logpdf: Kernel
    logit: Kernel  # of the distribution function
    quantile: Kernel  # takes a logit
    support: Interval = REAL
    links: tuple[str, ...] = ("identity", "log")  # the default comes first
    shapes: tuple[Parameter, ...] = ()
    #: Puts a response on the scale of `mu`, for starting values and the width of priors.
    on_mu_scale: Callable[[np.ndarray], np.ndarray] = _unchanged
    #: Guesses `sigma` from responses on that scale and their fitted `mu`.
    rough_sigma: Callable[[np.ndarray, np.ndarray], float] = _residual_sd
