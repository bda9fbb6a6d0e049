"""The side of a fit that is particular to linear mixed models."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dvine.errors import FitWarning, SpecError, warn
from bayes_dvine.inference.lmm_estimate import estimate_lmm
from bayes_dvine.inference.lmm_likelihood import LMMLikelihood
from bayes_dvine.margins.regression import SIGMA
from bayes_dvine.parameters.parameter import Label, Values
from bayes_dvine.progress import step


@dataclass
class FittedLMM:
    """A mixed model's likelihood, and its reading as a Gaussian D-vine."""

    likelihood: LMMLikelihood

    def selection(self) -> pd.DataFrame:
        """Refuse, since nothing was selected."""
        raise SpecError("A mixed model selects no families. Compare error structures with compare.")

    def edges(self, draws: Values, at: np.ndarray) -> pd.DataFrame:
        """Return the edges of the equivalent Gaussian D-vine."""
        raise NotImplementedError

    def maximum(self) -> tuple[LMMLikelihood, np.ndarray]:
        """Return the likelihood and its maximum."""
        with step("Finding the maximum likelihood"):
            estimate = estimate_lmm(self.likelihood)
        if not estimate.converged:
            warn(estimate.faults()[0], FitWarning)
        return self.likelihood, estimate.values

    def marginal(self, draws: Values) -> tuple[str, dict[Label, float]]:
        """Return the kind of the margins and their parameters, for `margins_from`."""
        margins = self.likelihood.margins
        sd = np.sqrt(self.likelihood.covariance.common(draws, "margins_from")[:, 0, 0]).mean()
        return margins.kind, {k: draws[[k]].mean() for k in margins.mean_labels} | {SIGMA: sd}

    def notes(self) -> list[str]:
        """Return sentences on how the data was used."""
        return []
