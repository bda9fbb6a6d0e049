import numpy as np
import pandas as pd
import pytest

from bayes_dvine import DataError, DataWarning, SpecError, wide_to_long
from tests.data.support import BY_VISIT, assert_same, build, cohort

pytestmark = pytest.mark.filterwarnings("error")
SMALL = pd.DataFrame({"id": ["007", "7"], "before": [1.0, 2.0], "after": [3.0, np.nan]})


@pytest.mark.parametrize("name", ["{}{}", "{}_{}", "{}.{}", "{} month {}"])
def test_a_wide_table_gives_the_long_ones_panel(name):
    wide = cohort().pivot(index=["id", "arm"], columns="month", values=["x", "y", "t"])
    wide.columns = [name.format(stem.upper(), month) for stem, month in wide.columns]
    wide = wide[sorted(wide.columns)].assign(year1=2020)
    long = wide_to_long(wide, ["x", "y", "t"], subject="id", visit="month")
    assert list(long.columns) == ["id", "month", "year1", "arm", "x", "y", "t"]
    assert_same(build(long, layout=BY_VISIT), build(cohort(), layout=BY_VISIT))


def test_columns_can_be_listed():
    long = wide_to_long(SMALL, {"bp": ["before", "after"]}, subject="id")
    expected = {"id": ["007", "007", "7", "7"], "visit": [1, 2, 1, 2], "bp": [1, 3, 2, np.nan]}
    pd.testing.assert_frame_equal(long, pd.DataFrame(expected))
    named = wide_to_long(SMALL, {"bp": {"pre": "before", "post": "after"}}, subject="id")
    assert list(named.visit.sort_values().unique()) == ["pre", "post"]


def test_the_longest_stem_claims_a_column_and_may_skip_a_visit():
    wide = {"id": [1], "bp_1": [1], "bp_2": [2], "bp_3": [3], "bp_max_1": [4], "bp_max_3": [6]}
    long = wide_to_long(wide, ["bp", "bp_max"], subject="id")
    np.testing.assert_array_equal(long[["bp", "bp_max"]], [[1, 4], [2, np.nan], [3, 6]])


def test_a_column_that_might_be_a_visit_is_not_passed_over_in_silence():
    wide = {"id": [1], "y_screening": [0], "y_w10": [3], "y_w2": [2], "y_baseline": [1]}
    with pytest.warns(DataWarning, match="'y_screening'"):
        assert list(wide_to_long(wide, "y", subject="id").y) == [1, 2, 3]


@pytest.mark.parametrize(
    ("table", "values", "error", "message"),
    [
        (SMALL, "bp", DataError, "no columns such as bp1"),
        (SMALL, {"bp": ["before", "aftr"]}, DataError, "Did you mean 'after'"),
        (SMALL, {"bp": "before"}, SpecError, "as a list"),
        (SMALL, [], SpecError, "must name"),
        (SMALL.assign(id=1), {"bp": ["before"]}, DataError, "1 has several"),
        (SMALL.assign(visit=1), {"bp": ["before"]}, DataError, "two columns named 'visit'"),
        (SMALL.assign(y1=1, y_01=2), "y", DataError, "same visit"),
    ],
)
def test_bad_input_has_its_own_message(table, values, error, message):
    with pytest.raises(error, match=message):
        wide_to_long(table, values, subject="id")
