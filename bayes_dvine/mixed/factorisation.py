"""The Cholesky factor of every subject's covariance matrix, as one recursion over visits.

Below the diagonal, such a matrix is `left[:, a] · right[:, b]`, with each term shrunk by its
`decay` at every step from b to a. All that the past says of the next measurement is then a short
state vector, as in a Kalman filter, and the cost is linear in the number of visits.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dvine.numerics import Tensor
from bayes_dvine.numerics.arrays import concatenate
from bayes_dvine.numerics.engine.kernel import Kernel


class Generator(NamedTuple):
    """A term of the covariance: arrays of (..., rank, history). No `decay` is a decay of one."""

    left: np.ndarray
    right: Tensor
    decay: Tensor | None = None


class _Step(NamedTuple):
    """The k-th measurements of the subjects who have so many."""

    cells: slice
    histories: slice
    #: Each cell's history among this step's, and each history's among the last step's.
    of_cell: np.ndarray
    parent: np.ndarray


class Histories:
    """Orders the observed cells for the recursion, and finds those that share their factor.

    Cells do so if they end equal sequences of visits and of rows of `design`. With a random
    intercept and dropout alone, that leaves one history per visit for the whole panel.
    """

    def __init__(self, observed: np.ndarray, design: np.ndarray) -> None:
        # Longest first, so that the subjects of a step are the first ones of the step before.
        order = np.argsort(-observed.sum(axis=1), kind="stable")
        row, visit = np.nonzero(observed[order])
        rank = observed[order].cumsum(axis=1)[row, visit] - 1
        by_rank = np.argsort(rank, kind="stable")
        #: The subject and visit of each cell, and the visit of the subject's cell before it.
        self.subject, self.visit = order[row][by_rank], visit[by_rank]
        self.before = np.where(rank > 0, np.roll(visit, 1), visit)[by_rank]
        keys = np.column_stack([self.visit, design[self.subject, self.visit]])
        kind = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        self.steps: list[_Step] = []
        examples, last, start, n_histories = [], np.zeros(len(order), dtype=int), 0, 0
        for size in np.bincount(rank).tolist():
            cells = slice(start, start + size)
            of_cell = pd.factorize(last[:size] * len(kind) + kind[cells])[0]
            first = np.unique(of_cell, return_index=True)[1]
            histories = slice(n_histories, n_histories + len(first))
            self.steps.append(_Step(cells, histories, of_cell, last[first]))
            examples.append(start + first)
            last, start, n_histories = of_cell, cells.stop, histories.stop
        #: A cell of each history.
        self.example = np.concatenate(examples)


class _Column(NamedTuple):
    """One step of the factor, for each of its cells."""

    sd: Tensor
    left: np.ndarray
    gain: Tensor
    #: Since the subject's last measurement; empty if nothing decays.
    decay: list[Tensor]


@Kernel
def _sum_of_products(*factors: Tensor) -> Tensor:
    half = len(factors) // 2
    return pt.add(*map(pt.mul, factors[:half], factors[half:]))


def _inner(left: np.ndarray, right: Tensor) -> Tensor:
    """Return the inner product over the rank, in one pass and without the terms that are zero."""
    terms = np.flatnonzero(left.any(axis=1)).tolist() or [0]
    return _sum_of_products(*left[terms], *(right[..., k, :] for k in terms))


@Kernel
def _carried(state: Tensor, gain: Tensor, news: Tensor, *decays: Tensor) -> Tensor:
    """Add the last measurement's news to a state, and let it decay."""
    return pt.mul(state + gain * news, *decays)


class Factor:
    """Turns residuals into independent standard normal scores, and back.

    `variance` is the diagonal, per history. Residuals and scores run over the cells of
    `histories` along their last axis.
    """

    def __init__(
        self, histories: Histories, variance: Tensor, generators: Sequence[Generator]
    ) -> None:
        self._steps = histories.steps
        nothing = Generator(np.zeros((1, len(histories.example))), 0 * variance[..., None, :])
        self._columns = list(self._factorise(variance, _joined(generators or [nothing])))
        #: The standard deviation of each cell given the subject's earlier ones.
        self.sd = concatenate([column.sd for column in self._columns])

    def _factorise(self, variance: Tensor, terms: Generator) -> Iterator[_Column]:
        explained: Tensor = 0  # the covariance matrix of the state
        gain: Tensor = None
        for k, step in enumerate(self._steps):
            at, of_cell = step.histories, step.of_cell
            left, right, remaining = terms.left[:, at], terms.right[..., at], variance[..., at]
            decay = [] if terms.decay is None else [terms.decay[..., at]]
            if k:
                before = explained[..., step.parent] if k > 1 else 0
                both = [side for each in decay for side in _crossed(each)]
                explained = _carried(before, *_crossed(gain[..., step.parent]), *both)
                known = _inner(left, explained)
                right, remaining = right - known, remaining - _inner(left, known)
            sd = remaining**0.5
            gain = right / sd[..., None, :]
            yield _Column(
                sd[..., of_cell],
                left[:, of_cell],
                gain[..., of_cell],
                [each[..., of_cell] for each in decay],
            )

    def _sweep(self, given: Tensor, *, from_scores: bool) -> Tensor:
        found: list[Tensor] = []
        state: Tensor = 0
        score: Tensor = None
        for k, (step, column) in enumerate(zip(self._steps, self._columns, strict=True)):
            own, n, expected = given[..., step.cells], len(step.of_cell), 0
            if k:
                before, gain = state[..., :n] if k > 1 else 0, self._columns[k - 1].gain[..., :n]
                state = _carried(before, gain, score[..., None, :n], *column.decay)
                expected = _inner(column.left, state)
            score = own if from_scores else (own - expected) / column.sd
            found.append(expected + column.sd * score if from_scores else score)
        return concatenate(found)

    def scores(self, residuals: Tensor) -> Tensor:
        """Return each residual standardised given the subject's earlier ones."""
        return self._sweep(residuals, from_scores=False)

    def residuals(self, scores: Tensor) -> Tensor:
        """Invert `scores`."""
        return self._sweep(scores, from_scores=True)


def _crossed(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Return the two factors of an outer product over the rank."""
    return vectors[..., :, None, :], vectors[..., None, :, :]


def _joined(generators: Sequence[Generator]) -> Generator:
    """Return the sum of the terms as one term of higher rank."""

    def stacked(parts: Sequence[Tensor]) -> Tensor:
        return concatenate([part.swapaxes(-1, -2) for part in parts]).swapaxes(-1, -2)

    left, right, decays = zip(*generators, strict=True)
    if all(decay is None for decay in decays):
        return Generator(stacked(left), stacked(right))
    decay = stacked([0 * g.right + 1 if g.decay is None else g.decay for g in generators])
    return Generator(stacked(left), stacked(right), decay)
