"""One free parameter of a model, and the values of all of them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayes_dvine.numerics import Tensor
from bayes_dvine.numerics.arrays import concatenate
from bayes_dvine.numerics.interval import REAL, Interval

#: Default priors are this many of the data's own standard deviations wide.
PRIOR_WIDTH = 2.5


class Label(NamedTuple):
    """A quantity's name, with its key if there is one per edge or the like: `tau[1,2]`."""

    name: str
    key: str | None = None

    def __str__(self) -> str:
        return self.name if self.key is None else f"{self.name}[{self.key}]"


class DefaultPrior:
    """A PyMC distribution by name and arguments, so that only Bayesian fits wait for PyMC."""

    def __init__(self, distribution: str, **arguments: float) -> None:
        self.distribution, self.arguments = distribution, arguments


@dataclass(frozen=True, eq=False)
class Parameter:
    """A scalar on the user's scale, with what optimisers and samplers need to know of it."""

    name: str
    domain: Interval
    start: float
    #: Roughly its standard error from one subject; of its logarithm, if it `is_logged`.
    scale: float
    #: A `DefaultPrior`, or the user's PyMC `.dist(...)`.
    prior: Any
    key: str | None = None
    #: Where optimisers look, if not in the whole domain.
    limits: Interval = REAL
    #: Adding these multiples of later parameters to it keeps a regression's fit nearly as it is.
    #: The mean of its default prior moves with them.
    leans_on: Mapping[Label, float] = field(default_factory=dict)
    #: For the standardised offset of a partially pooled value: its centre and its spread.
    pooled_by: tuple[Label, ...] = ()
    #: Its own domain, if `domain` has been cut to the range of the user's prior.
    uncut: Interval | None = None

    @property
    def label(self) -> Label:
        """The name and key."""
        return Label(self.name, self.key)

    @property
    def is_logged(self) -> bool:
        """Whether it is positive by nature, so that optimisers move its logarithm."""
        return (self.uncut or self.domain)[:2] == (0, np.inf)

    @property
    def search(self) -> Interval:
        """The closed box of an optimiser."""
        return (self.uncut or self.domain).inner().within(self.limits)


def coefficients(
    labels: Sequence[Label],
    design: np.ndarray,
    start: np.ndarray,
    *,
    mean: float,
    spread: float,
    noise: float,
) -> list[Parameter]:
    """Return a regression's coefficients, scaled and given priors that no recoding changes.

    With the design's columns made orthonormal, the coefficients are independent and normal, about
    the constant fit `mean`, with standard deviation `PRIOR_WIDTH * spread`. `start` is a response
    to regress on the design, and `noise` is about the size of its residuals.
    """
    q, r = np.linalg.qr(design / np.sqrt(len(design)))
    sizes = np.abs(np.diag(r))
    unit = r / np.diag(r)[:, None]
    centres = mean * q.sum(axis=0) / np.sqrt(len(design)) / np.diag(r)
    starts = np.linalg.solve(r, q.T @ start / np.sqrt(len(design)))
    return [
        Parameter(
            label.name,
            REAL,
            start=starts[k],
            scale=noise / sizes[k],
            prior=DefaultPrior("Normal", mu=centres[k], sigma=PRIOR_WIDTH * spread / sizes[k]),
            key=label.key,
            leans_on={labels[j]: -unit[k, j] for j in range(k + 1, len(labels))},
        )
        for k, label in enumerate(labels)
    ]


class Values:
    """Values by label, along the last axis of a tensor, or of an array with a row per draw."""

    def __init__(self, labels: Iterable[Label], vector: Tensor) -> None:
        self.labels, self.vector = tuple(labels), vector
        self._places = {label: k for k, label in enumerate(self.labels)}

    def __contains__(self, label: Label) -> bool:
        return label in self._places

    def __getitem__(self, labels: Iterable[Label]) -> Tensor:
        """Return the values of several labels; one label too is asked for in a list."""
        return self.vector[..., self.places(labels)]

    def places(self, labels: Iterable[Label]) -> np.ndarray:
        """Return where labels are along the last axis."""
        return np.array([self._places[label] for label in labels], dtype=int)

    def extended(self, parts: Iterable[tuple[Sequence[Label], Tensor]]) -> "Values":
        """Return these values followed by further labelled ones."""
        labels, vectors = [*self.labels], [self.vector]
        for more, vector in parts:
            labels += more
            vectors.append(vector)
        return Values(labels, concatenate(vectors))

    def draws(self, rows: slice | np.ndarray) -> "Values":
        """Return some of the draws."""
        return Values(self.labels, self.vector[rows])
