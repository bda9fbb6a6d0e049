"""The BB7 (Joe–Clayton) copula."""

import pytensor.tensor as pt

from bayes_dvine.copulas.clayton import clayton_parts
from bayes_dvine.copulas.family import SHARE
from bayes_dvine.copulas.gumbel import upper_tail
from bayes_dvine.copulas.joe import Distorted
from bayes_dvine.numerics import Tensor
from bayes_dvine.numerics.engine.kernel import Kernel
from bayes_dvine.numerics.interval import FROM_ONE, POSITIVE
from bayes_dvine.numerics.quadrature import integrate


@Kernel
def _tau_integrand(r: Tensor, theta: Tensor, delta: Tensor) -> Tensor:
    """Genest and MacKay's integrand in r = (1 - t)², as its shortfall from its value at w = 0."""
    w = pt.exp(theta / 2 * pt.log(r))
    return pt.switch(w < 1e-100, 0, 1 + (1 - w) * pt.expm1(delta * pt.log1p(-w)) / (delta * w))


class BB7(Distorted):
    """Joe's distortion of a Clayton copula. `share` is the part of τ that Clayton alone gives."""

    name = "bb7"
    parameters = {"theta": FROM_ONE, "delta": POSITIVE}
    shape = SHARE
    inner = clayton_parts

    def tau(self, theta: Tensor, delta: Tensor) -> Tensor:
        return 1 - 2 / theta * (1 - integrate(_tau_integrand, theta, delta))

    def from_tau(self, tau: Tensor, share: Tensor) -> tuple[Tensor, ...]:
        delta = 2 * share * tau / (1 - share * tau)
        return self.theta_with_tau(tau, 2 * (1 - share) * tau / (1 - tau), delta), delta

    def tails(self, theta: Tensor, delta: Tensor) -> tuple[Tensor, Tensor]:
        return 2 ** (-1 / delta), upper_tail(theta)
