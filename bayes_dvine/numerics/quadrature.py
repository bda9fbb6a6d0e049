"""A fixed rule for integrals over (0, 1) whose integrands may be singular at either end."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit

from bayes_dvine.numerics import Tensor

_STEPS = np.arange(-18, 19) / 6
_NODES = expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = np.cosh(_STEPS) * _NODES * _NODES[::-1]


def integrate(integrand: Callable[..., Tensor], *args: Tensor) -> Tensor:
    """Return the integral of the kernel `integrand(t, *args)` by the tanh-sinh rule."""
    weights = _WEIGHTS / _WEIGHTS.sum()
    return pt.add(*(w * integrand(t, *args) for t, w in zip(_NODES, weights, strict=True)))
