"""Random effects: a normal vector per subject, with a free covariance matrix."""

from collections.abc import Sequence

import numpy as np

from bayes_dvine.data.panel import Panel
from bayes_dvine.mixed.correlation import correlation_parameter, from_partials, pair_labels
from bayes_dvine.numerics import Tensor
from bayes_dvine.numerics.interval import POSITIVE, Interval
from bayes_dvine.parameters.parameter import PRIOR_WIDTH, DefaultPrior, Label, Parameter, Values

#: An optimiser takes a standard deviation this small, beside the residuals', for zero.
NEGLIGIBLE = 1e-7


class Effects:
    """The effects of the panel's "random" design.

    The free parameters belong to that design's columns made orthonormal, so neither a fit nor its
    priors depend on a covariate's unit or origin. `noise` is about the size of the residuals, and
    `spread` that of the response.
    """

    def __init__(self, panel: Panel, noise: float, spread: float) -> None:
        self.columns = panel.designs["random"].columns
        rows = panel.matrix("random")[panel.observed]
        triangle = np.linalg.qr(rows / np.sqrt(len(rows)), mode="r")
        self._to_own = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
        self.sds = [Label("effect_sd", column) for column in self.columns]
        self.partials = pair_labels("effect_partial", self.columns)
        prior = DefaultPrior("HalfNormal", sigma=PRIOR_WIDTH * spread)
        limits = Interval(NEGLIGIBLE * noise)
        self.parameters = [
            Parameter(name, POSITIVE, noise * (0.3 if k else 0.6), 1, prior, key, limits)
            for k, (name, key) in enumerate(self.sds)
        ] + [correlation_parameter(label, 0) for label in self.partials]

    def design(self, panel: Panel) -> np.ndarray:
        """Return the orthonormal design of this or a new panel, as (n, d, q)."""
        # Not by BLAS, whose rounding could tell equal rows apart.
        return (panel.matrix("random")[..., None] * self._to_own).sum(axis=-2)

    def covariance(self, values: Values) -> Tensor:
        """Return the covariance matrix of the orthonormal design's effects."""
        sd = values[self.sds]
        scales = sd[..., :, None] * sd[..., None, :]
        return (
            scales * from_partials(values[self.partials], len(self.sds))
            if self.partials
            else scales
        )

    def reported(self, values: Values) -> list[tuple[Sequence[Label], Tensor]]:
        """Return the standard deviations and correlations of the formula's own columns."""
        weights = self._to_own[:, None, :, None] * self._to_own[None, :, None, :]
        own = (weights * self.covariance(values)[..., None, None, :, :]).sum(axis=(-2, -1))
        each, (a, b) = np.arange(len(self.sds)), np.triu_indices(len(self.sds), 1)
        sd = own[..., each, each] ** 0.5
        parts = [([Label("sd", column) for column in self.columns], sd)]
        if self.partials:
            parts.append(
                (pair_labels("cor", self.columns), own[..., a, b] / sd[..., a] / sd[..., b])
            )
        return list(parts)
