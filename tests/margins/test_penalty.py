"""Proposition 1, against penalties worked out by hand."""

import numpy as np
import pytest
from numpy import log

import bayes_dvine as bd
from tests.margins.support import PAIRS, model_of
from tests.simulation import long_table

# Of 120 subjects, 80 reach the second visit and 50 the third: 250 measurements.
REACHING = np.array([120, 80, 50])
# The edge (1, 2) is complete at visit 2, and (2, 3) and (1, 3) at visit 3.
VINE = log(80) + 2 * log(50)


@pytest.fixture(scope="module")
def data():
    table = long_table(PAIRS, 3, 120, seed=2, ragged=False)
    return table[table.id < REACHING[table.t - 1]].assign(y=lambda d: d.y + 20)


@pytest.mark.parametrize(
    ("formula", "margin", "expected"),
    [
        ("y ~ x", "normal", 3 * log(120)),
        ("y ~ x", "student", 4 * log(120)),
        ("y ~ 0 + C(visit) + C(visit):x", "gamma", 3 * log(120) + 2 * log(80) + 2 * log(50)),
        (
            "y ~ 0 + C(visit) + C(visit):x",
            bd.Margin(scale="~ C(visit)"),
            3 * log(120) + 3 * log(80) + 3 * log(50),
        ),
        # The first visit alone cannot tell a slope in time from the intercept.
        ("y ~ t", "normal", 2 * log(120) + log(80)),
        ("y ~ I(x * (t == 3))", "normal", 2 * log(120) + log(50)),
        ("y ~ 1", "empirical", 0),
    ],
)
@pytest.mark.filterwarnings("ignore:On a bound")
def test_each_parameter_weighs_the_subjects_who_reach_its_first_visit(
    data, formula, margin, expected
):
    fit = model_of(data, margin, formula).fit("mle")
    assert fit.bic + 2 * fit.loglik == pytest.approx(expected + VINE, abs=1e-9)


def test_by_measurements_only_what_visits_share_weighs_more(data):
    fit = model_of(data, "normal", "y ~ 0 + C(visit) + x").fit("mle")
    expected = log(REACHING).sum() + 2 * log(250) + VINE
    assert bd.adjusted_bic(fit, "measurements") + 2 * fit.loglik == pytest.approx(expected)


@pytest.mark.parametrize("name", ["normal", "gamma"])
def test_recoding_changes_neither_bic_nor_the_fit_under_default_priors(data, name):
    codings = {
        "y ~ 0 + C(visit) + C(visit):x": "~ 0 + C(visit)",
        "y ~ C(visit, contr.sum) * I(1000 + 50 * x)": "~ C(visit)",
        "y ~ x * (t + I(t ** 2))": "~ t + I(t ** 2)",
    }
    new = data[data.id < 3].assign(id=lambda d: d.id + 1000, y=lambda d: d.y.where(d.t == 1))
    first, *others = (
        model_of(data, bd.Margin(name, scale=scale), formula).fit("map")
        for formula, scale in codings.items()
    )
    for other in others:
        for shared in ("subjects", "measurements"):
            assert bd.adjusted_bic(other, shared) == pytest.approx(
                bd.adjusted_bic(first, shared), abs=1e-4
            )
        np.testing.assert_allclose(other.edges.tau, first.edges.tau, atol=1e-5)
        np.testing.assert_allclose(
            *(f.predict_quantiles(new, [0.1, 0.9]) for f in (other, first)), atol=1e-4
        )
