"""Maximises a function of a model's parameters, and says whether that worked."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from bayes_dvine.numerics.function import Function
from bayes_dvine.parameters.parameter import Label, Parameter

#: A fit has converged when Newton's method expects to gain less log-likelihood than this.
ENOUGH_GAIN = 1e-5
NEWTON_ROUNDS = 4
DIFFERENCE_STEP = 1e-3
#: Less curvature than this, where one is usual, means that the data leaves a direction open.
FLAT = 1e-7


class Coordinates:
    """Coordinates z in which a unit is about one standard error, and limits are still a box.

    They are zero at `origin`, and leave out the parameters that are `held` there.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        origin: np.ndarray,
        n: int,
        held: Collection[Label] = (),
    ) -> None:
        self.parameters = parameters
        self.moving = np.array([p.label not in held for p in parameters], dtype=bool)
        self._logged = np.array([p.is_logged for p in parameters], dtype=bool)
        low, high = np.array([p.search[:2] for p in parameters], dtype=float).reshape(-1, 2).T
        self._origin = self._unlogged(np.where(self.moving, np.clip(origin, low, high), origin))
        scales = np.array([p.scale for p in parameters]) / np.sqrt(n)
        self._basis = leaning_basis(parameters, scales)[:, self.moving]
        self.low, self.high = (
            ((self._unlogged(end) - self._origin) / scales)[self.moving] for end in (low, high)
        )

    def _unlogged(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(values, out=values.astype(float), where=self._logged)

    def values(self, z: np.ndarray) -> np.ndarray:
        """Return the parameters at z."""
        linear = self._origin + self._basis @ z
        return np.exp(np.minimum(linear, 700), out=linear, where=self._logged)

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        """Return the derivatives of the parameters in z."""
        return np.where(self._logged, values, 1.0)[:, None] * self._basis

    def gradient(
        self, function: Function, z: np.ndarray, weights: np.ndarray | float = 1.0
    ) -> tuple[float, np.ndarray]:
        """Return the sum of a function's output, and its weighted gradient in z."""
        values = self.values(z)
        output, gradient = function.pullback(values, weights)
        with np.errstate(invalid="ignore", over="ignore"):
            chained = np.where(self.moving, gradient, 0) * np.where(self._logged, values, 1.0)
            return output.sum(), chained @ self._basis


def leaning_basis(parameters: Sequence[Parameter], scales: np.ndarray) -> np.ndarray:
    """Return the triangular map from decorrelated, scaled steps to steps of the parameters."""
    basis = np.diag(scales)
    places = {p.label: k for k, p in enumerate(parameters)}
    for k in reversed(range(len(parameters))):
        for label, weight in parameters[k].leans_on.items():
            basis[k] += weight * basis[places[label]]
    return basis


@dataclass(frozen=True)
class Maximum:
    """Where an optimiser stopped."""

    coordinates: Coordinates
    z: np.ndarray
    value: float
    converged: bool
    #: Minus the Hessian in the `interior` coordinates, if it was asked for.
    curvature: np.ndarray | None = None

    @property
    def values(self) -> np.ndarray:
        """The parameters."""
        return self.coordinates.values(self.z)

    @property
    def interior(self) -> np.ndarray:
        """Which coordinates are not on a limit."""
        return np.minimum(self.z - self.coordinates.low, self.coordinates.high - self.z) > 1e-6

    @property
    def at_bound(self) -> list[Label]:
        """The parameters that are on a limit."""
        moving = [
            p
            for p, m in zip(self.coordinates.parameters, self.coordinates.moving, strict=True)
            if m
        ]
        return [p.label for p, inside in zip(moving, self.interior, strict=True) if not inside]

    def slopes(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the derivatives of a function of z, with a column per interior coordinate."""
        room = np.minimum(self.z - self.coordinates.low, self.coordinates.high - self.z)
        columns = []
        for k in np.flatnonzero(self.interior):
            step = np.zeros_like(self.z)
            step[k] = min(DIFFERENCE_STEP, room[k])
            columns.append((function(self.z + step) - function(self.z - step)) / (2 * step[k]))
        return np.column_stack(columns) if columns else np.zeros((len(function(self.z)), 0))


def climb(
    function: Function,
    coordinates: Coordinates,
    z: np.ndarray | None = None,
    precision: float = 1e-4,
) -> Maximum:
    """Maximise the sum of a function's output by L-BFGS-B, to a gradient of `precision` in z."""
    z = np.zeros(len(coordinates.low)) if z is None else z
    if not len(z):
        return Maximum(coordinates, z, float(function(coordinates.values(z)).sum()), True)
    best: list[Any] = [np.inf, z, z]  # the lowest loss, its point and the gradient there

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = coordinates.gradient(function, z)
        if not np.isfinite(value + gradient.sum()):
            # A steep wall sends the line search back; an infinity would end it.
            away = z - best[1]
            return best[0] + 1e3 * (1 + away @ away), 2e3 * away
        if -value < best[0]:
            best[:] = -value, z.copy(), gradient
        return -value, -gradient

    options = {"gtol": precision, "ftol": 1e-15, "maxcor": 30, "maxiter": 1000}
    minimize(
        loss,
        z,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(coordinates.low, coordinates.high),
        options=options,
    )
    lowest, z, gradient = best
    remaining = np.clip(z + gradient, coordinates.low, coordinates.high) - z
    return Maximum(
        coordinates, z, -float(lowest), bool(lowest < np.inf and np.abs(remaining).max() < 0.05)
    )


def maximise(function: Function, coordinates: Coordinates) -> Maximum:
    """Climb, then check the result by its Hessian, taking Newton steps where they still gain."""
    found = climb(function, coordinates)
    for rounds_left in reversed(range(NEWTON_ROUNDS)):
        inside = found.interior
        hessian = found.slopes(lambda z: coordinates.gradient(function, z)[1])[inside]
        curvature = -(hessian + hessian.T) / 2
        if not (np.isfinite(found.value) and np.isfinite(curvature).all()):
            return Maximum(coordinates, found.z, found.value, False, curvature * np.nan)
        gradient = coordinates.gradient(function, found.z)[1]
        sizes, directions = np.linalg.eigh(curvature)
        step = np.zeros_like(found.z)
        step[inside] = directions @ (
            directions.T @ gradient[inside] / np.maximum(np.abs(sizes), FLAT)
        )
        inward = np.clip(found.z + gradient, coordinates.low, coordinates.high) - found.z
        gain = (gradient @ step + inward[~inside] @ inward[~inside]) / 2
        converged = bool(gain < ENOUGH_GAIN and sizes.min(initial=0) > -1e-4)
        if converged or not rounds_left:
            break
        trials = [
            np.clip(found.z + step / 4**k, coordinates.low, coordinates.high) for k in range(6)
        ]
        heights = np.nan_to_num(
            [function(coordinates.values(z)).sum() for z in trials], nan=-np.inf
        )
        start = trials[heights.argmax()] if heights.max() > found.value else found.z
        found = climb(function, coordinates, start, precision=1e-6)
    return Maximum(coordinates, found.z, found.value, converged, curvature)
