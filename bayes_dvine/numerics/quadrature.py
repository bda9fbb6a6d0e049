"""A fixed rule for integrals over (0, 1) whose integrands may be singular at either end."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit

from bayes_dvine.numerics import Tensor
from bayes_dvine.numerics.engine.primitives import iterate, with_slopes

N_NODES, SPACING, REACH = 37, 1 / 6, 3.0
_steps = np.linspace(-REACH, REACH, N_NODES)
_TOTAL_WEIGHT = np.sum(
    np.cosh(_steps) * expit(np.pi * np.sinh(_steps)) * expit(-np.pi * np.sinh(_steps))
)


def integrate(integrand: Callable[..., Tensor], *args: Tensor) -> Tensor:
    """Return the integral of the kernel `integrand(t, *args)` by the tanh-sinh rule.

    A loop, with the derivatives summed beside the value, keeps the program short.
    """

    def add_node(count: Tensor, *state: Tensor) -> tuple[list[Tensor], Tensor]:
        sums, own = state[: -len(args)], state[-len(args) :]
        growth = pt.exp(count * SPACING - REACH)
        logit = np.pi / 2 * (growth - 1 / growth)
        t = pt.sigmoid(logit)
        weight = (growth + 1 / growth) / (2 * _TOTAL_WEIGHT) * t * pt.sigmoid(-logit)
        value = integrand(t, *own)
        terms = [value, *pt.grad(value, list(own))]
        return [
            s + weight * term for s, term in zip(sums, terms, strict=True)
        ], count >= N_NODES - 1

    total, *slopes = iterate(add_node, [0] * (1 + len(args)), args, N_NODES)
    return with_slopes(total, *zip(args, slopes, strict=True))
