"""The independence copula."""

from bayes_dvine.copulas.family import Family
from bayes_dvine.numerics import Tensor


class Independence(Family):
    """C = uv."""

    name = "independence"
    parameters = {}
    signed = True

    def logpdf(self, u: Tensor, v: Tensor) -> Tensor:
        return 0.0

    def hfunc(self, u: Tensor, v: Tensor) -> Tensor:
        return v

    def hinv(self, u: Tensor, w: Tensor) -> Tensor:
        return w

    def tau(self) -> Tensor:
        return 0.0

    def from_tau(self, tau: Tensor) -> tuple[Tensor, ...]:
        return ()
