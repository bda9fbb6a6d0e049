"""A clean table, and the comparison that every other form of it must pass."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal

from bayes_dvine.data.panel import Layout, Panel

FORMULA = "y ~ x + arm + t"
BY_TIME = Layout("id", time="t")
BY_VISIT = Layout("id", visit="month")


def cohort(seed=0, n=12):
    """Subjects 1..n with 4, 3, 2, 1, 4, ... visits; the first has no response at its second."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(1, n + 1), 4 - np.arange(n) % 4)
    rank = pd.Series(ids).groupby(ids).cumcount().to_numpy()
    table = pd.DataFrame(
        {
            "id": ids,
            "month": np.array([0, 6, 12, 24])[rank],
            "t": 100.0 * rank + (rank > 0) * rng.integers(0, 50, len(ids)),
            "arm": np.where(ids % 3 == 0, "traité", "control"),
            "x": rng.normal(size=len(ids)).round(2),
            "y": rng.normal(5, 1, len(ids)).round(4),
        }
    )
    table.loc[1, "y"] = np.nan
    return table


def build(table, formula=FORMULA, layout=BY_TIME, **options):
    return Panel.build(formula, table, layout, **options)


def assert_same(panel, expected, names=True):
    if names:
        assert list(map(str, panel.subjects)) == list(map(str, expected.subjects))
        assert panel.designs["mean"].columns == expected.designs["mean"].columns
    assert_array_equal(panel.y, expected.y)
    assert_array_equal(panel.time, expected.time)
    for name in expected.designs:
        assert_allclose(panel.matrix(name), expected.matrix(name), rtol=1e-12, atol=1e-12)
