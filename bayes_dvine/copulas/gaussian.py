"""The Gaussian copula."""

from math import pi

import pytensor.tensor as pt

from bayes_dvine.copulas.family import Family
from bayes_dvine.numerics import Tensor
from bayes_dvine.numerics.interval import Interval
from bayes_dvine.numerics.normal import logit_from_score, score_from_logit


def residual_scale(rho: Tensor) -> Tensor:
    """Return √(1 - ρ²)."""
    return pt.sqrt((1 - rho) * (1 + rho))


class Gaussian(Family):
    """The copula of a bivariate normal distribution with correlation ρ."""

    name = "gaussian"
    parameters = {"rho": Interval(-1, 1)}
    signed = True

    def logpdf(self, u: Tensor, v: Tensor, rho: Tensor) -> Tensor:
        x, y, scale = score_from_logit(u), score_from_logit(v), residual_scale(rho)
        return (y**2 - ((y - rho * x) / scale) ** 2) / 2 - pt.log(scale)

    def hfunc(self, u: Tensor, v: Tensor, rho: Tensor) -> Tensor:
        x, y = score_from_logit(u), score_from_logit(v)
        return logit_from_score((y - rho * x) / residual_scale(rho))

    def hinv(self, u: Tensor, w: Tensor, rho: Tensor) -> Tensor:
        x, residual = score_from_logit(u), score_from_logit(w)
        return logit_from_score(rho * x + residual_scale(rho) * residual)

    def tau(self, rho: Tensor) -> Tensor:
        return 2 / pi * pt.arcsin(rho)

    def from_tau(self, tau: Tensor) -> tuple[Tensor, ...]:
        return (pt.sin(pi / 2 * tau),)
