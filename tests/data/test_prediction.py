import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_dvine import DataError
from bayes_dvine.data.panel import Layout
from tests.data.support import BY_TIME, BY_VISIT, build, cohort

pytestmark = pytest.mark.filterwarnings("error")


def rows_of(subject, **changes):
    return cohort().query("id == @subject").assign(**changes)


@pytest.mark.parametrize("layout", [BY_TIME, BY_VISIT])
def test_new_rows_are_coded_as_the_fitted_ones(layout):
    formula = "scale(y) ~ bs(x, df=4) + arm + poly(t, 2) + C(visit)"
    panel = build(cohort(), formula, layout)
    rows = rows_of(6).iloc[::-1]
    rows.loc[rows.month == 12, "y"] = np.nan
    new = panel.for_prediction(rows)
    assert_array_equal(new.targets, [[False, False, True]])
    assert_allclose(new.y[0], [*panel.y[5, :2], np.nan])
    assert_allclose(new.matrix("mean")[0], panel.matrix("mean")[5, :3])
    assert list(new.index[new.position[new.targets]]) == [rows.index[0]]
    assert new.visit_labels == panel.visit_labels[:3]


def test_without_a_response_column_every_row_is_a_target():
    rows = {"id": ["new"], "t": [0], "x": [0.5], "arm": ["traité"]}
    new = build(cohort(), pair="~ gap").for_prediction(rows)
    assert_array_equal(new.targets, [[True]])
    assert_array_equal(new.lengths, [0])
    assert_array_equal(new.matrix("mean"), [[[1, 0.5, 1, 0]]])
    assert new.pair_matrix().shape == (1, 0, 2)


def test_dates_count_from_the_fitted_origin():
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(cohort().t, unit="D")
    panel = build(cohort().assign(t=dates))
    assert_array_equal(panel.for_prediction(rows_of(4, id=99, t="2021-01-01")).time, [[366]])
    with pytest.raises(DataError, match="'t' held dates in the fit, but holds numbers"):
        panel.for_prediction(rows_of(4))


def test_labels_match_across_dtypes():
    table = cohort().assign(site=lambda d: np.array(["01", "12", "3"])[d.id % 3])
    panel = build(table, "y ~ site")
    new = panel.for_prediction(rows_of(4, site=12))
    assert_array_equal(new.matrix("mean")[0, 0], panel.matrix("mean")[3, 0])


@pytest.mark.parametrize(
    ("formula", "rows", "message"),
    [
        ("y ~ arm", rows_of(4, arm="other"), "arm is 'other' in row 9, a category that the fit"),
        ("y ~ C(month)", rows_of(4, month=3), r"C\(month\) is 3 in row 9"),
        ("y ~ C(np.floor(x))", rows_of(4, x=40.5), r"is 40 in row 9"),
        ("y ~ x", rows_of(2, x=[np.nan, 1, 1]), "'x' is missing in row 4"),
        ("y ~ arm", rows_of(4, arm=None), "'arm' is missing in row 9"),
        ("y ~ x", rows_of(2).drop(columns="x"), "no column 'x'"),
        ("y ~ bs(x, df=3)", rows_of(4, x=40), "where x is 40.*extrapolation='extend'"),
        ("np.log(y) ~ x", rows_of(4, y=0), "not finite in row 9"),
    ],
)
def test_a_row_that_cannot_be_coded_is_an_error(formula, rows, message):
    with pytest.raises(DataError, match=message):
        build(cohort(), formula).for_prediction(rows)


@pytest.mark.parametrize("order", [{"time": "t"}, {"visit": "month"}])
def test_only_beyond_goes_past_the_last_visit(order):
    panel = build(cohort(), layout=Layout("id", max_visits=3, **order))
    with pytest.raises(DataError, match=r"ends at visit 3.*subject 5.*row 13"):
        panel.for_prediction(rows_of(5))
    assert_array_equal(panel.for_prediction(rows_of(5), beyond=True).y[0], rows_of(5).y)


@pytest.mark.parametrize(
    ("fitted", "new", "labels"),
    [
        ([0, 6, 12, 24], 48, (0, 6, 12, 24, 36, 48)),
        ([0.1, 0.2, 0.3, 0.4], 0.5, (0.1, 0.2, 0.3, 0.4, 0.5)),
        (["w2", "w4", "w6", "w8"], "w12", ("w2", "w4", "w6", "w8", "w10", "w12")),
    ],
)
def test_a_schedule_goes_on_at_its_last_step(fitted, new, labels):
    table = cohort().assign(
        month=lambda d: d.month.map(dict(zip([0, 6, 12, 24], fitted, strict=True)))
    )
    ahead = build(table, layout=BY_VISIT).for_prediction(rows_of(4, id=99, month=new), beyond=True)
    assert ahead.visit_labels == labels
    assert_array_equal(ahead.lengths, [len(labels)])


@pytest.mark.parametrize("month", [-6, 9, 30])
def test_a_visit_off_the_schedule_is_an_error(month):
    with pytest.raises(DataError, match=f"Visit {month} .* not on the fitted schedule"):
        build(cohort(), layout=BY_VISIT).for_prediction(rows_of(4, month=month), beyond=True)


@pytest.mark.parametrize("layout", [BY_TIME, BY_VISIT])
@pytest.mark.parametrize("kept", [[3], [1, 2, 3], [0, 3]])
@pytest.mark.parametrize("label", [5, "5", 5.0])
def test_a_fitted_subject_needs_its_earlier_rows(layout, kept, label):
    panel, rows = build(cohort(), layout=layout), rows_of(5, id=label).iloc[kept]
    with pytest.raises(DataError, match=r"Subject '?5'? was in the fit.*new id"):
        panel.for_prediction(rows)
    assert panel.for_prediction(rows.assign(id="05")).observed.sum() == len(kept)


@pytest.mark.parametrize("order", [{"time": "t"}, {"visit": "month"}])
def test_rows_past_max_visits_are_history_too(order):
    panel = build(cohort(), layout=Layout("id", max_visits=2, **order))
    with pytest.raises(DataError, match="Subject 5 was in the fit"):
        panel.for_prediction(rows_of(5).iloc[[0, 1, 3]], beyond=True)


def test_what_counts_as_a_whole_history():
    by_visit, by_time = build(cohort(), layout=BY_VISIT), build(cohort())
    emptied = by_visit.for_prediction(rows_of(5, y=[np.nan, 1, 2, np.nan]))
    assert_array_equal(emptied.targets, [[True, False, False, True]])
    never_measured = by_visit.for_prediction(rows_of(1).drop(index=1))
    assert_array_equal(never_measured.gaps, [[False, True, False, False]])
    rounded = by_time.for_prediction(rows_of(5, t=lambda d: d.t + 1e-3).head(3))
    assert_array_equal(rounded.lengths, [3])
