"""Covariates that move Kendall's τ in the first tree."""

import numpy as np

from bayes_dvine.data.panel import Panel
from bayes_dvine.errors import DataError, SpecError
from bayes_dvine.numerics import Tensor
from bayes_dvine.parameters.parameter import Label, Values, coefficients
from bayes_dvine.vine.spec import Edge


class TauRegression:
    """Slopes that all edges share. Each keeps its own τ, which holds at the average covariates."""

    def __init__(self, panel: Panel) -> None:
        assert panel.pair is not None
        if panel.pair.columns[:1] != ("Intercept",) or len(panel.pair.columns) < 2:
            raise SpecError(
                f"tau={panel.pair.formula!r} must have a covariate and keep its intercept, which "
                'is each edge\'s own τ. Write it like "~ gap + treatment".'
            )
        observed = panel.observed
        design = panel.pair_matrix()[observed[:, :-1] & observed[:, 1:]][:, 1:]
        self._centre = design.mean(axis=0)
        self._labels = [Label("tau_slope", column) for column in panel.pair.columns[1:]]
        flat = np.zeros(len(design))
        self.parameters = coefficients(
            self._labels, design - self._centre, flat, mean=0, spread=0.4, noise=2
        )

    def rows(self, panel: Panel, subjects: np.ndarray, edge: Edge) -> np.ndarray:
        """Return the centred covariates of some subjects on an edge."""
        design = panel.pair_matrix()[subjects, edge[0] - 1, 1:]
        if (unknown := np.isnan(design).any(axis=1)).any():
            raise DataError(
                f"τ depends on the time between visits {edge[0]} and {edge[1]}, which is unknown "
                f"for subject {panel.subjects[subjects[unknown][0]]}. Give each of the two visits "
                "a row with its time, and an empty response if it was missed."
            )
        return design - self._centre

    def shift(self, values: Values, rows: np.ndarray) -> Tensor:
        """Return what the covariates add to τ on the scale of its link."""
        return values[self._labels].dot(np.ascontiguousarray(rows.T))

    def shifts(self, values: Values, panel: Panel) -> np.ndarray:
        """Return `shift` for every subject and first-tree edge, at one array of values."""
        return (panel.pair_matrix()[..., 1:] - self._centre) @ values[self._labels]
