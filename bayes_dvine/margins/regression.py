"""A distribution whose location, and perhaps scale, follow a design."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_dvine.data.panel import Panel
from bayes_dvine.errors import DataError
from bayes_dvine.margins.distribution import LINKS, Distribution, exponential
from bayes_dvine.margins.penalty import constant_penalty, design_penalty
from bayes_dvine.numerics import Tensor
from bayes_dvine.numerics.interval import POSITIVE
from bayes_dvine.parameters.parameter import (
    PRIOR_WIDTH,
    DefaultPrior,
    Label,
    Parameter,
    Values,
    coefficients,
)

SIGMA = Label("sigma")


class _AtCells(NamedTuple):
    distribution: Distribution
    arguments: tuple[Tensor, ...]

    def logpdf(self, y: Tensor) -> Tensor:
        return self.distribution.logpdf(y, *self.arguments)

    def logit(self, y: Tensor) -> Tensor:
        return self.distribution.logit(y, *self.arguments)

    def quantile(self, logit: Tensor) -> Tensor:
        return self.distribution.quantile(logit, *self.arguments)


class Regression:
    """Margins from the panel's "mean" design and, if it has one, its "scale" design."""

    def __init__(self, distribution: Distribution, link: str, panel: Panel) -> None:
        self.distribution, self.link, self._panel = distribution, link, panel
        self.kind = f"{distribution.name} ({link} link)"
        self.mean_labels = [Label(column) for column in panel.designs["mean"].columns]
        scale_columns = panel.designs["scale"].columns if "scale" in panel.designs else ()
        self.scale_labels = [Label("log_sigma", column) for column in scale_columns]
        self.parameters: Sequence[Parameter] = (*self._location_and_scale(), *distribution.shapes)

    def _location_and_scale(self) -> list[Parameter]:
        panel, link = self._panel, LINKS[self.link]
        y, design = (
            self.distribution.on_mu_scale(panel.y[panel.observed]),
            panel.matrix("mean")[panel.observed],
        )
        with np.errstate(all="ignore"):
            linear = link.forward(y)
        if not (usable := np.isfinite(linear)).all():
            # A normal response under a log link may dip below zero; its mean may not.
            if not usable.any():
                raise DataError(f"No value of {panel.response} suits the {self.link} link.")
            linear = np.where(usable, linear, linear[usable].min())
        basis = np.linalg.qr(design)[0]
        fitted = basis @ (basis.T @ linear)
        noise = float(np.sqrt(np.mean((linear - fitted) ** 2)))
        if noise <= 1e-10 * linear.std():
            raise DataError(
                f"The covariates give {panel.response} exactly, which leaves nothing to model. "
                "Take the response, or its copy, out of the formula's right side."
            )
        location = coefficients(
            self.mean_labels, design, linear, mean=linear.mean(), spread=linear.std(), noise=noise
        )
        sigma = self.distribution.rough_sigma(y, link.inverse(fitted))
        if self.scale_labels:
            design, level = panel.matrix("scale")[panel.observed], np.log(sigma)
            flat = np.full(len(y), level)
            return location + coefficients(
                self.scale_labels, design, flat, mean=level, spread=0.5, noise=0.7
            )
        overall = self.distribution.rough_sigma(y, link.inverse(np.full(len(y), linear.mean())))
        prior = DefaultPrior("HalfNormal", sigma=PRIOR_WIDTH * max(overall, sigma))
        return [*location, Parameter(SIGMA.name, POSITIVE, start=sigma, scale=0.7, prior=prior)]

    def at(
        self, values: Values, panel: Panel, subjects: np.ndarray, visits: np.ndarray
    ) -> _AtCells:
        def predictor(name: str, labels: list[Label]) -> Tensor:
            weights, design = values[labels], panel.matrix(name)[subjects, visits].T
            return weights.dot(np.ascontiguousarray(design))

        mu = LINKS[self.link].inverse(predictor("mean", self.mean_labels))
        sigma = (
            exponential(predictor("scale", self.scale_labels))
            if self.scale_labels
            else values[[SIGMA]]
        )
        shapes = (values[[shape.label]] for shape in self.distribution.shapes)
        return _AtCells(self.distribution, (mu, sigma, *shapes))

    def bic_penalty(self, shared: str) -> float:
        panel = self._panel
        designs = ["mean", "scale"] if self.scale_labels else ["mean"]
        n_constant = len(self.parameters) - len(self.mean_labels) - len(self.scale_labels)
        by_design = sum(design_penalty(panel, panel.matrix(name), shared) for name in designs)
        return by_design + n_constant * constant_penalty(panel, shared)
