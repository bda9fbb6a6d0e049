import warnings

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose, assert_array_equal

from bayes_dvine import DataError, SpecError
from bayes_dvine.data.panel import Layout
from tests.data.support import build, cohort

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "right",
    [
        "bs(t, df=4) + center(x)",
        "arm * scale(x) + poly(t, 2)",
        "0 + C(month) + C(month):x",
        "C(arm, Treatment('traité')) + I(x > 0) + {t / 7}",
        "C(month, contr.sum) + cr(x, df=3, constraints='center')",
        "I(arm == 'control') + np.where(x > 0, x, 0)",
    ],
)
def test_a_design_is_formulaics_on_the_rows_that_the_fit_uses(right):
    table = cohort(n=24)
    panel = build(table, f"y ~ {right}", Layout("id", "t", max_visits=3))
    expected = model_matrix(right, table.dropna().query("month < 24"))
    assert panel.designs["mean"].columns == tuple(expected.columns)
    assert_allclose(panel.matrix("mean")[panel.observed], expected.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize(("column", "value"), [("x", 40.0), ("arm", "other"), ("t", 0.0)])
def test_an_unmeasured_row_that_cannot_be_coded_does_not_stop_the_fit(column, value):
    table = cohort().assign(t=lambda d: d.t + 1)
    table.loc[1, column] = value
    panel = build(table, "y ~ bs(x, df=3) + arm + np.log(t)", Layout("id", visit="month"))
    assert np.isnan(panel.matrix("mean")[0, 1]).all()
    assert np.isfinite(panel.matrix("mean")[panel.observed]).all()


def test_integers_do_not_overflow():
    table = cohort().assign(grams=lambda d: (d.id * 10**5).astype("int32"))
    panel = build(table, "y ~ I(grams ** 4)")
    assert_allclose(panel.matrix("mean")[:, 0, 1], (np.arange(1, 13) * 1e5) ** 4)


def test_dates_share_an_origin():
    seen = pd.Timestamp("2020-01-01") + pd.to_timedelta(cohort().t, unit="D")
    table = cohort().assign(t=seen, born=pd.Timestamp("2019-12-22"))
    panel = build(table, "y ~ I(t - born)")
    assert_array_equal(panel.matrix("mean")[..., 1], build(cohort()).time + 10)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_collinear_columns_are_named_in_any_units(unit):
    table = cohort().assign(z=lambda d: unit * (3 * d.x - d.t + 1e4))
    with pytest.raises(DataError, match="'z' is collinear with 'x', 't' in"):
        build(table, "y ~ x + arm + t + z")


def test_a_distant_origin_is_not_collinearity():
    panel = build(cohort().assign(z=lambda d: 1.7e9 + d.x), "y ~ z + t")
    assert panel.designs["mean"].columns == ("Intercept", "z", "t")


@pytest.mark.parametrize("value", [0, 0.1, "same"])
def test_a_constant_covariate_is_named(value):
    with pytest.raises(DataError, match="'z' in '~ x \\+ z' is constant"):
        build(cohort().assign(z=value), extra={"scale": "~ x + z"})


def test_a_category_left_out_of_levels_is_not_taken_for_the_reference():
    # formulaic gives its own notice first.
    with warnings.catch_warnings(action="ignore"), pytest.raises(DataError, match="is 24 in rows"):
        build(cohort(), "y ~ C(month, levels=[0, 6, 12])")


def test_more_coefficients_than_rows():
    with pytest.raises(DataError, match=r"coefficients .* only 29 rows"):
        build(cohort(), "y ~ C(x) + C(t)")


@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "I(x / x.max())", "I(x > np.median(x))", "np.cumsum(x)", "I(other)"]
)
def test_a_term_that_depends_on_other_rows_is_refused(term):
    with pytest.raises(SpecError, match="depends on other rows"):
        build(cohort(), f"y ~ {term}", context={"other": np.arange(29.0)})
