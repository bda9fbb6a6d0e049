"""Long tables with normal regression margins and a known vine."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_dvine.models.dvine_copula import DVineCopula

FORMULA = "y ~ x + time"


def complete_panel(
    truth: Mapping[str, float], copula: DVineCopula, subjects: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Return every visit of every subject, in order. `x` is standard normal, one per subject."""
    scores = copula.simulate(subjects, rng, scale="normal")
    subject, time = np.indices(scores.shape).reshape(2, -1)
    x = rng.normal(size=subjects)[subject]
    mean = truth["Intercept"] + truth["x"] * x + truth["time"] * time
    y = mean + truth["sigma"] * scores.ravel()
    return pd.DataFrame({"id": subject, "time": time, "x": x, "y": y})
