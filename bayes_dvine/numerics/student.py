"""Student's t distribution in the angle s = asinh(t / √ν), which stays finite where t overflows."""

from math import pi, sqrt

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_dvine.numerics import Tensor
from bayes_dvine.numerics.engine.kernel import Kernel
from bayes_dvine.numerics.engine.primitives import with_slopes
from bayes_dvine.numerics.normal import score_from_logit
from bayes_dvine.numerics.roots import solve
from bayes_dvine.numerics.stable import log_beta, log_cosh

# The tail is an incomplete beta integral with shapes ν / 2 and 1 / 2. After the first shape is
# raised by SHIFT, an expansion in incomplete gamma functions has about fourteen digits for any ν.
SHIFT = 8
# The series of (sinh(w / 2) / (w / 2)) ** -0.5 in w².
SERIES = (
    1,
    -1 / 48,
    1 / 2560,
    -61 / 7741440,
    1261 / 7431782400,
    -79 / 20761804800,
    66643 / 761775532277760,
)


def _log_norm(nu: Tensor) -> Tensor:
    return log_beta(nu / 2, pt.constant(0.5, dtype="float64"))


@Kernel
def angle_logpdf(s: Tensor, nu: Tensor) -> Tensor:
    """Return the log-density of the angle."""
    return -nu * log_cosh(s) - _log_norm(nu)


def _mills_ratio(s: Tensor, nu: Tensor) -> Tensor:
    """Return the tail beyond |s| over the density there."""
    # Past 20 the ratio is 1 / ν to the last digit.
    growth = pt.expm1(pt.switch(pt.abs(s) > 20, 40, 2 * pt.abs(s)))
    sinh_squared = growth**2 / (4 * (growth + 1))
    w, x = pt.log1p(sinh_squared), 1 / (1 + sinh_squared)
    rate = nu / 2 + (SHIFT - 0.25)
    power, inverse = pt.sqrt(w), 1 / rate
    moment = pt.sqrt(inverse) * sqrt(pi) * pt.erfcx(pt.abs(pt.sqrt(rate) * power))
    total = moment
    for n, coefficient in enumerate(SERIES[1:]):
        for order in (2 * n + 0.5, 2 * n + 1.5):
            moment, power = (order * moment + power) * inverse, power * w
        total = total + coefficient * moment
    ratio, tanh = total / pt.sqrt(pt.sqrt(x)), pt.sqrt(sinh_squared * x)
    for k in reversed(range(SHIFT)):
        ratio = (tanh + (nu / 2 + (k + 0.5)) * x * ratio) / (nu / 2 + k)
    return ratio / 2


@Kernel
def _logit(s: Tensor, nu: Tensor, log_norm: Tensor) -> Tensor:
    at = disconnected_grad(s)
    mills, log_density = _mills_ratio(at, nu), -nu * log_cosh(at) - log_norm
    body = 1 - mills * pt.exp(log_density)
    size = pt.log(body / mills) - log_density
    return with_slopes(pt.switch(s < 0, -size, size), (s, 1 / (mills * body)))


@Kernel
def logit_from_angle(s: Tensor, nu: Tensor) -> Tensor:
    """Return the logit of the distribution function."""
    return _logit(s, nu, _log_norm(nu))


@Kernel
def angle_from_logit(x: Tensor, nu: Tensor) -> Tensor:
    """Return the angle of the quantile with logit x."""
    # Wallace's normal approximation starts Newton's method two or three steps from the root.
    height = (score_from_logit(x) * (8 * nu + 3) / (8 * nu + 1)) ** 2 / (2 * nu)
    size = height + pt.log1p(pt.sqrt(-pt.expm1(-2 * height)))
    return solve(_logit, x, pt.switch(x < 0, -size, size), nu, _log_norm(nu))
