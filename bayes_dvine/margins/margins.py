"""What the rest of the package asks of the margins, whatever kind they are."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from bayes_dvine.data.panel import Panel
from bayes_dvine.numerics import Tensor
from bayes_dvine.parameters.parameter import Parameter, Values


class CellMargins(Protocol):
    """The marginal distributions of some cells. The last axis of every array runs over them."""

    def logpdf(self, y: Tensor) -> Tensor:
        """Return the log-density."""

    def logit(self, y: Tensor) -> Tensor:
        """Return the logit of the distribution function."""

    def quantile(self, logit: Tensor) -> Tensor:
        """Invert `logit`."""


class Margins(Protocol):
    """Margins set up on the panel that they are fitted to."""

    parameters: Sequence[Parameter]
    #: Such as "gamma (log link)". Margins of one kind give their parameters the same meaning.
    kind: str
    #: If not, `logpdf` is zero: the likelihood is the copula's alone, and compares with no other.
    has_density: bool

    def at(
        self, values: Values, panel: Panel, subjects: np.ndarray, visits: np.ndarray
    ) -> CellMargins:
        """Return the margins of these cells (visits from zero), of this panel or a new one."""

    def check(self, panel: Panel) -> None:
        """Refuse a panel, such as one for prediction, with responses that these cannot give."""

    def bic_penalty(self, shared: str) -> float:
        """Return the margins' part of the penalty of the adjusted BIC."""
