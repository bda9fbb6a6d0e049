"""A subject's covariance matrix, Z D Z' + σ² R: in full, or factorised for a whole panel."""

from collections.abc import Sequence

import numpy as np

from bayes_dvine.data.panel import Panel
from bayes_dvine.errors import SpecError
from bayes_dvine.margins.regression import SIGMA
from bayes_dvine.mixed.effects import Effects
from bayes_dvine.mixed.errors import Errors
from bayes_dvine.mixed.factorisation import Factor, Generator, Histories
from bayes_dvine.numerics import Tensor
from bayes_dvine.parameters.parameter import Label, Parameter, Values


class Covariance:
    """The effects of the panel's "random" design, if it has one, and errors of size `sigma`."""

    def __init__(self, panel: Panel, errors: Errors, sigma: Parameter) -> None:
        self._panel, self.errors = panel, errors
        columns = panel.designs["random"].columns if "random" in panel.designs else ()
        #: The size of D as the user wrote it, with any redundant variance.
        self.n_effect_params = len(columns) * (len(columns) + 1) // 2
        self.redundant = "Intercept" in columns and errors.absorbs_intercept
        # Alone, a redundant intercept is left out, which loses nothing.
        self.effects = None
        if len(columns) > self.redundant:
            self.effects = Effects(panel, sigma.start, float(np.nanstd(panel.y)))
        own = self.effects.parameters if self.effects else []
        self.parameters = (sigma, *own, *errors.parameters)
        self.histories = Histories(panel.observed, self.design_of(panel))

    def design_of(self, panel: Panel) -> np.ndarray:
        """Return Z for this or a new panel, as (n, d, q)."""
        return self.effects.design(panel) if self.effects else np.zeros((*panel.y.shape, 0))

    def _of_errors(self, values: Values, n_visits: int) -> Tensor:
        return values[[SIGMA]][..., None] ** 2 * self.errors.correlation(values, n_visits)

    def matrices(self, values: Values, design: np.ndarray) -> np.ndarray:
        """Return (draws, k, d, d), for the (k, d, q) design that `design_of` gives."""
        total = np.repeat(self._of_errors(values, design.shape[1])[:, None], len(design), axis=1)
        if self.effects:
            total += design @ self.effects.covariance(values)[:, None] @ design.swapaxes(1, 2)
        return total

    def factor(self, values: Values) -> Factor:
        """Factorise the matrices of the fitted subjects' measurements."""
        h = self.histories
        visit, before = h.visit[h.example], h.before[h.example]
        variance = (values[[SIGMA]] ** 2)[..., np.zeros(len(visit), dtype=int)]
        correlation = self.errors.correlation(values, self.errors.n_visits)
        generators = []
        if term := self.errors.generator(correlation, visit, before):
            generators.append(term._replace(right=term.right * variance[..., None, :]))
        if self.effects:
            z = self.design_of(self._panel)[h.subject[h.example], visit].T
            loading = (self.effects.covariance(values)[..., None] * z).sum(axis=-2)
            generators.append(Generator(z, loading))
            variance = variance + (loading * z).sum(axis=-2)
        return Factor(h, variance, generators)

    def common(self, values: Values, purpose: str) -> np.ndarray:
        """Return the (draws, d, d) matrix that all subjects share, or raise if they do not."""
        design = np.ma.masked_invalid(self.design_of(self._panel))
        design[~self._panel.observed] = np.ma.masked
        if differing := np.flatnonzero(
            (design.ptp(axis=0) > 1e-10).filled(False).any(axis=0)
        ).tolist():
            assert self.effects is not None
            raise SpecError(
                f"{purpose} needs a homogeneous mixed model, in which all subjects have the same "
                f"covariance matrix, but the random slope in {self.effects.columns[differing[0]]} "
                "makes it differ: subjects at one visit have different values of that covariate. "
                "Use random='~ 1', or a slope in visit."
            )
        # A visit at which nobody was measured has no row of its own.
        empty = ~self._panel.observed.any(axis=0)
        rows = design.mean(axis=0).filled(np.nan)
        if empty.any() and np.ptp(rows[~empty], axis=0).max(initial=0) > 1e-10:
            raise SpecError(
                f"{purpose} needs the random slopes' covariates at every visit, but nobody was "
                f"measured at visit {np.flatnonzero(empty)[0] + 1}."
            )
        rows[empty] = rows[~empty][0]
        return self.matrices(values, rows[None])[:, 0]

    def reported(self, values: Values) -> list[tuple[Sequence[Label], Tensor]]:
        """Return the parameters that users read."""
        effects = self.effects.reported(values) if self.effects else []
        return [([SIGMA], values[[SIGMA]]), *effects, *self.errors.reported(values)]
