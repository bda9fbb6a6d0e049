"""What the studies' tables have in common."""

import numpy as np
import pandas as pd

from bayes_dvine.replicates import Replicates


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean over replicates, on the first axis, and its Monte Carlo standard error."""
    mean, n = values.mean(axis=0), len(values)
    return mean, values.std(axis=0, ddof=1) / np.sqrt(n) if n > 1 else np.full_like(mean, np.nan)


def with_counts(table: pd.DataFrame, done: Replicates) -> pd.DataFrame:
    """Record in `attrs` how many replicates a table rests on, and why the others failed."""
    table.attrs.update(replicates=len(done.results), failures=done.failures)
    return table
