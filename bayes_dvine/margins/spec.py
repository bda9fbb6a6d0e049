"""The user's choice of margins."""

from dataclasses import KW_ONLY, dataclass

from bayes_dvine.data.panel import Panel
from bayes_dvine.errors import SpecError, suggest
from bayes_dvine.margins.margins import Margins
from bayes_dvine.margins.normal import NORMAL
from bayes_dvine.margins.regression import Regression

DISTRIBUTIONS = {"normal": NORMAL}


@dataclass(frozen=True)
class Margin:
    """The distribution of each measurement given its covariates.

    Parameters
    ----------
    dist : str
        The distribution's name.
    scale : str
        A formula for the logarithm of `sigma`.
    link : str, optional
        How the linear predictor gives the location.
    """

    dist: str = "normal"
    _: KW_ONLY
    scale: str = "~ 1"
    link: str | None = None

    def __post_init__(self) -> None:
        if self.dist not in DISTRIBUTIONS:
            raise SpecError(f"Unknown margin {self.dist!r}. {suggest(self.dist, DISTRIBUTIONS)}")


def extra_formulas(margin: Margin) -> dict[str, str]:
    """Return the designs that a margin needs besides the mean's."""
    return {} if margin.scale.replace(" ", "") in ("~1", "1") else {"scale": margin.scale}


def set_up(margin: Margin, panel: Panel) -> Margins:
    """Return the margins of a panel."""
    distribution = DISTRIBUTIONS[margin.dist]
    return Regression(distribution, margin.link or distribution.links[0], panel)
