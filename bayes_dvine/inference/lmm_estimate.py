"""Maximum likelihood and REML for a linear mixed model."""

import numpy as np
from scipy.linalg import solve_triangular

from bayes_dvine.inference.estimate import Estimate, optimum
from bayes_dvine.inference.lmm_likelihood import LMMLikelihood
from bayes_dvine.inference.optimise import ENOUGH_GAIN
from bayes_dvine.numerics.function import Function
from bayes_dvine.numerics.normal import LOG_SQRT_2PI
from bayes_dvine.parameters.parameter import Values


class Restricted:
    """The log-likelihood less ½ log det(X' V⁻¹ X / 2π): REML's, once β is at its maximum."""

    def __init__(self, likelihood: LMMLikelihood) -> None:
        self._likelihood, design = likelihood, likelihood.design
        self._loglik, self._size = likelihood.per_subject.copy(), len(design)
        self._whitened = likelihood.function(
            lambda values: likelihood.covariance.factor(values).scores(design)
        )

    def _correction(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        q, r = np.linalg.qr(self._whitened(x).reshape(self._size, -1).T)
        return (LOG_SQRT_2PI - np.log(np.abs(np.diag(r)))).sum(), q, r

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the value, as a vector of one."""
        return self._loglik(x).sum(keepdims=True) + self._correction(x)[0]

    def pullback(
        self, x: np.ndarray, weights: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the value and its weighted gradient."""
        (loglik, gradient), (correction, q, r) = self._loglik.pullback(x), self._correction(x)
        # The derivative of ½ log det(A'A) in A is A (A'A)⁻¹.
        slopes = solve_triangular(r, q.T, check_finite=False)
        gradient -= self._whitened.pullback(x, slopes.ravel())[1]
        return loglik.sum(keepdims=True) + correction, weights * gradient

    def copy(self) -> "Restricted":
        """Return the same function for another thread."""
        return Restricted(self._likelihood)


def estimate_lmm(likelihood: LMMLikelihood, *, restricted: bool = False) -> Estimate:
    """Maximise the likelihood, or the restricted one."""
    objective: Function = Restricted(likelihood) if restricted else likelihood.per_subject
    best = optimum(
        likelihood, np.array([p.start for p in likelihood.parameters]), objective=objective
    )
    effects = likelihood.covariance.effects
    if effects is None:
        return best
    # A standard deviation is searched for on its logarithm, and so only ever nears zero.
    places = Values(likelihood.labels, best.values).places(effects.sds)
    for place in places:
        start = best.values.copy()
        start[place] = likelihood.parameters[place].search.low
        if objective(start).sum() > objective(best.values).sum() - ENOUGH_GAIN:
            best = optimum(likelihood, start, objective=objective)
    if likelihood.covariance.redundant:
        best = optimum(likelihood, best.values, objective=objective, held=effects.sds[:1])
    return best
