"""The Student t copula, in the angles of `numerics.student`."""

import pytensor.tensor as pt

from bayes_dvine.copulas.family import Family
from bayes_dvine.copulas.gaussian import Gaussian, residual_scale
from bayes_dvine.numerics import Tensor
from bayes_dvine.numerics.engine.kernel import Kernel
from bayes_dvine.numerics.interval import POSITIVE, Interval
from bayes_dvine.numerics.stable import (
    arcsinh,
    log_cosh,
)
from bayes_dvine.numerics.student import angle_from_logit, angle_logpdf, logit_from_angle
from bayes_dvine.parameters.parameter import DefaultPrior, Parameter


@Kernel
def _angle_of_sum(a: Tensor, log_a: Tensor, b: Tensor, log_b: Tensor) -> Tensor:
    """Return asinh(a exp(log_a) + b exp(log_b)), where the sum itself may overflow."""
    top = pt.switch(log_a < log_b, log_b, log_a)
    rest = a * pt.exp(log_a - top) + b * pt.exp(log_b - top)
    far = pt.log(2 * pt.abs(rest)) + top
    return pt.switch(top > 300, pt.switch(rest < 0, -far, far), arcsinh(rest * pt.exp(top)))


def _conditional_angle(x: Tensor, y: Tensor, rho: Tensor) -> Tensor:
    """Return the angle of the second variable given the first, a t with one more degree."""
    scale = residual_scale(rho)
    return _angle_of_sum(
        pt.tanh(y) / scale, log_cosh(y) - log_cosh(x), -rho * pt.tanh(x) / scale, 0
    )


class Student(Family):
    """The copula of a bivariate t distribution with correlation ρ and ν degrees of freedom."""

    name = "student"
    parameters = {"rho": Interval(-1, 1), "nu": POSITIVE}
    shape = Parameter(
        "nu",
        POSITIVE,
        start=8,
        scale=6,
        prior=DefaultPrior("Gamma", alpha=2, beta=0.1),
        limits=Interval(2, 50),
    )
    signed = True

    def logpdf(self, u: Tensor, v: Tensor, rho: Tensor, nu: Tensor) -> Tensor:
        x, y = angle_from_logit(u, nu), angle_from_logit(v, nu)
        given = _conditional_angle(x, y, rho)
        stretch = log_cosh(y) - log_cosh(x) - log_cosh(given) - pt.log(residual_scale(rho))
        return angle_logpdf(given, nu + 1) - angle_logpdf(y, nu) + stretch

    def hfunc(self, u: Tensor, v: Tensor, rho: Tensor, nu: Tensor) -> Tensor:
        x, y = angle_from_logit(u, nu), angle_from_logit(v, nu)
        return logit_from_angle(_conditional_angle(x, y, rho), nu + 1)

    def hinv(self, u: Tensor, w: Tensor, rho: Tensor, nu: Tensor) -> Tensor:
        x, given = angle_from_logit(u, nu), angle_from_logit(w, nu + 1)
        noise = residual_scale(rho) * pt.tanh(given)
        y = _angle_of_sum(rho * pt.tanh(x), log_cosh(x), noise, log_cosh(x) + log_cosh(given))
        return logit_from_angle(y, nu)

    def tau(self, rho: Tensor, nu: Tensor) -> Tensor:
        return Gaussian().tau(rho)

    def from_tau(self, tau: Tensor, nu: Tensor) -> tuple[Tensor, ...]:
        return (*Gaussian().from_tau(tau), nu)

    def tails(self, rho: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
        both = 2 * pt.sigmoid(logit_from_angle(-arcsinh(pt.sqrt((1 - rho) / (1 + rho))), nu + 1))
        return both, both
