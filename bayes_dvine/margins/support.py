"""Telling the user of responses that a margin cannot give."""

import numpy as np

from bayes_dvine.data.columns import listing, name_rows
from bayes_dvine.data.panel import Panel
from bayes_dvine.errors import DataError
from bayes_dvine.margins.distribution import Distribution
from bayes_dvine.margins.registry import DISTRIBUTIONS


def rows_of(panel: Panel, chosen: np.ndarray) -> str:
    """Name the caller's rows of some measurements, given a truth value for each."""
    return name_rows(panel.index[np.sort(panel.position[panel.observed][chosen])])


def check_support(distribution: Distribution, panel: Panel, *, fitting: bool) -> None:
    """Refuse responses outside the support, and name the margins that would take them all."""
    y, support = panel.y[panel.observed], distribution.support
    if not (outside := ~support.holds(y)).any():
        return
    suited = [name for name, other in DISTRIBUTIONS.items() if other.support.holds(y).all()]
    # Those whose support is narrowest come first.
    choices = listing(
        [*sorted(suited, key=lambda n: -DISTRIBUTIONS[n].support.low), "empirical"], 9
    )
    advice = f"Correct those values, or {'use' if fitting else 'fit again with'} a margin that "
    advice += f"takes them: {choices}."
    if np.isin(y[outside], support[:2]).all():
        advice += " The ends themselves do not belong: a continuous margin puts no mass there."
    elif support[:2] == (0, 1) and y.min() > 0 and y.max() < 100:
        advice += " If these are percentages, divide them by 100."
    values = y[outside][np.argsort(panel.position[panel.observed][outside])]
    raise DataError(
        f"The {distribution.name} margin needs {panel.response} in {support}, but it is "
        f"{listing(values)} in {rows_of(panel, outside)}. {advice}"
    )
