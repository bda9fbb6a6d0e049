"""Student's t distribution in the angle s = asinh(t / √ν), which stays finite where t overflows."""

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_dvine.numerics import Tensor
from bayes_dvine.numerics.engine.kernel import Kernel
from bayes_dvine.numerics.engine.primitives import with_slopes
from bayes_dvine.numerics.incomplete import beta_logit
from bayes_dvine.numerics.normal import score_from_logit
from bayes_dvine.numerics.roots import solve
from bayes_dvine.numerics.stable import LOG_2, log_beta, log_cosh


@Kernel
def angle_logpdf(s: Tensor, nu: Tensor) -> Tensor:
    """Return the log-density of the angle."""
    return -nu * log_cosh(s) - log_beta(nu / 2, pt.constant(0.5, dtype="float64"))


@Kernel
def logit_from_angle(s: Tensor, nu: Tensor) -> Tensor:
    """Return the logit of the distribution function."""
    size = pt.abs(disconnected_grad(s))
    log_sinh = size + pt.log(-pt.expm1(-2 * size)) - LOG_2
    distance = pt.softplus(LOG_2 - beta_logit(-2 * log_sinh, nu / 2, 0.5))
    slope = pt.exp(angle_logpdf(s, nu) + distance) / pt.sigmoid(distance) ** 2
    # Far out the logit is a straight line, and the slope above a difference of huge numbers.
    slope = pt.switch(size > 20, nu, slope)
    return with_slopes(pt.switch(s < 0, -distance, distance), (s, slope))


@Kernel
def angle_from_logit(x: Tensor, nu: Tensor) -> Tensor:
    """Return the angle of the quantile with logit x."""
    # Wallace's normal approximation starts Newton's method two or three steps from the root.
    height = (score_from_logit(x) * (8 * nu + 3) / (8 * nu + 1)) ** 2 / (2 * nu)
    size = height + pt.log1p(pt.sqrt(-pt.expm1(-2 * height)))
    return solve(logit_from_angle, x, pt.switch(x < 0, -size, size), nu)
