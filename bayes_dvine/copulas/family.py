"""What a pair-copula family must state, and what follows from that."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pytensor.tensor as pt

from bayes_dvine.numerics import Tensor
from bayes_dvine.numerics.engine.kernel import Kernel
from bayes_dvine.numerics.interval import Interval
from bayes_dvine.numerics.roots import solve
from bayes_dvine.parameters.parameter import DefaultPrior, Parameter

# The prior vanishes at both ends, where the family collapses into a simpler one.
SHARE = Parameter(
    "share",
    Interval(0, 1),
    start=0.5,
    scale=3,
    prior=DefaultPrior("Beta", alpha=2, beta=2),
    limits=Interval(1e-4, 1 - 1e-4),
)


def log_gap(x: Tensor) -> Tensor:
    """Return log x, for a parameter's distance from a closed end of its range, such as θ - 1.

    At the end itself, a term with the factor exp(log 0) would lose its slope.
    """
    return pt.log(pt.abs(x) + 1e-280)


class Family(ABC):
    """The mathematics of an unrotated family, on scalar tensors.

    Every probability, in or out, is a logit. The parameters follow the points, in the order of
    `parameters`.
    """

    name: str
    #: The family's own parameters and their ranges.
    parameters: dict[str, Interval]
    #: What a two-parameter family is fitted by, besides Kendall's τ.
    shape: Parameter | None = None
    #: Whether τ takes both signs. If not it is positive, and rotations supply the rest.
    signed = False

    if TYPE_CHECKING:
        # Each family names its own parameters, so these have no one signature.
        logpdf: Callable[..., Tensor]
        hfunc: Callable[..., Tensor]
        hinv: Callable[..., Tensor]
        tau: Callable[..., Tensor]
        from_tau: Callable[..., tuple[Tensor, ...]]
        tails: Callable[..., tuple[Any, Any]]
    else:

        @abstractmethod
        def logpdf(self, u: Tensor, v: Tensor, *parameters: Tensor) -> Tensor:
            """Return the log-density."""

        @abstractmethod
        def hfunc(self, u: Tensor, v: Tensor, *parameters: Tensor) -> Tensor:
            """Return P(V ≤ v | U = u)."""

        def hinv(self, u: Tensor, w: Tensor, *parameters: Tensor) -> Tensor:
            """Return the v at which `hfunc` is w."""
            hfunc = self.kernels["hfunc"]
            return solve(lambda v, u, *rest: hfunc(u, v, *rest), w, (u + w) / 2, u, *parameters)

        @abstractmethod
        def tau(self, *parameters: Tensor) -> Tensor:
            """Return Kendall's τ."""

        @abstractmethod
        def from_tau(self, tau: Tensor, *shape: Tensor) -> tuple[Tensor, ...]:
            """Return the parameters with this τ, and this value of the family's `shape`."""

        def tails(self, *parameters: Tensor) -> tuple[Tensor, Tensor]:
            """Return the lower and the upper tail coefficient."""
            return 0.0, 0.0

    @property
    def transposed(self) -> Family:
        """The family of (V, U), with the same parameters."""
        return self

    @cached_property
    def kernels(self) -> dict[str, Kernel]:
        """The formulas above, each traced once."""
        names = ("logpdf", "hfunc", "hinv", "tau", "from_tau", "tails")
        return {name: Kernel(getattr(self, name)) for name in names}

    def theta_with_tau(self, tau: Tensor, excess: Tensor, *others: Tensor) -> Tensor:
        """Solve for a first parameter θ > 1, given the others and a guess at θ - 1."""
        tau_of = self.kernels["tau"]
        root = solve(lambda x, *rest: tau_of(1 + pt.exp(x), *rest), tau, pt.log(excess), *others)
        return 1 + pt.exp(root)
