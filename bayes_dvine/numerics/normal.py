"""The standard normal distribution function and its inverse, between scores and logits."""

from math import log, pi, sqrt

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_dvine.numerics import Tensor
from bayes_dvine.numerics.engine.kernel import Kernel
from bayes_dvine.numerics.engine.primitives import with_slopes
from bayes_dvine.numerics.stable import polynomial

LOG_SQRT_2PI = log(2 * pi) / 2


def normal_logpdf(z: Tensor) -> Tensor:
    """Return the standard normal log-density."""
    return -0.5 * z * z - LOG_SQRT_2PI


def _mills_ratio(z: Tensor) -> Tensor:
    """Return the tail beyond |z| over the density there."""
    return sqrt(pi / 2) * pt.erfcx(pt.abs(z / sqrt(2)))


@Kernel
def logit_from_score(z: Tensor) -> Tensor:
    """Return the logit of Φ(z)."""
    mills, log_density = _mills_ratio(z), normal_logpdf(z)
    body = 1 - mills * pt.exp(log_density)
    size = pt.log(body / mills) - log_density
    return with_slopes(disconnected_grad(pt.switch(z < 0, -size, size)), (z, 1 / (mills * body)))


@Kernel
def score_from_logit(x: Tensor) -> Tensor:
    """Return the normal score of the probability with logit x."""
    log_tail = -pt.softplus(pt.abs(x))
    t = pt.sqrt(-2 * log_tail)
    # Abramowitz and Stegun's 26.2.23 gives three digits, and one fourth-order step the rest.
    rough = pt.abs(
        t
        - polynomial(t, [2.515517, 0.802853, 0.010328])
        / polynomial(t, [1, 1.432788, 0.189269, 0.001308])
    )
    mills = _mills_ratio(rough)
    newton = (pt.log(mills) + normal_logpdf(rough) - log_tail) * mills
    bend = 1 / mills - rough
    third = (2 * bend * bend - bend / mills + 1) / 6
    size = pt.switch(t > 1e8, t, rough + newton * (1 + newton * (newton * third - bend / 2)))
    slope = _mills_ratio(size) * pt.sigmoid(pt.abs(x))
    return with_slopes(disconnected_grad(pt.switch(x < 0, -size, size)), (x, slope))
