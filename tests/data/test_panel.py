import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_dvine import DataError, DataWarning, SpecError
from bayes_dvine.data.panel import Layout
from tests.data.support import BY_TIME, BY_VISIT, assert_same, build, cohort

pytestmark = pytest.mark.filterwarnings("error")
nan = np.nan


def test_grids_of_a_table_laid_out_by_hand():
    table = pd.DataFrame(
        {
            "id": ["b", "a", "b", "a", "c", "a", "b"],
            "t": [9.0, 5.0, 1.0, 0.5, 3.0, 2.0, 4.0],
            "y": [nan, 8.0, 1.0, 2.0, 4.0, nan, 16.0],
        },
        index=list("pqrstuv"),
    )
    panel = build(table, "np.log2( y ) ~ t + visit")
    assert panel.response == "np.log2( y )"
    assert list(panel.subjects) == ["a", "b", "c"]
    assert panel.visit_labels == (1, 2, 3)
    assert_array_equal(panel.y, [[1, nan, 3], [0, 4, nan], [2, nan, nan]])
    assert_array_equal(panel.time, [[0.5, 2, 5], [1, 4, 9], [3, nan, nan]])
    assert_array_equal(panel.position, [[3, 5, 1], [2, 6, 0], [4, -1, -1]])
    assert list(panel.index[panel.position[0]]) == ["s", "u", "q"]
    assert_array_equal(panel.lengths, [3, 2, 1])
    assert_array_equal(np.argwhere(panel.gaps), [[0, 1]])
    assert panel.designs["mean"].columns == ("Intercept", "t", "visit")
    assert_array_equal(panel.matrix("mean")[0], [[1, 0.5, 1], [1, 2, 2], [1, 5, 3]])
    assert np.isnan(panel.matrix("mean")[2, 1:]).all()


def test_a_late_start_is_not_a_gap():
    panel = build(cohort().drop(index=4), layout=BY_VISIT)
    assert_array_equal(panel.observed[1], [False, True, True, False])
    assert not panel.gaps[1].any()


def test_max_visits_cuts_quietly_and_counts():
    panel = build(cohort(), layout=Layout("id", "t", max_visits=2))
    assert panel.n_cut == 9
    assert_array_equal(panel.y, build(cohort()).y[:, :2])
    assert len(panel.table) == len(cohort())


def test_visits_end_at_the_last_measurement():
    table = cohort()
    table.loc[table.month == 24, "y"] = nan
    assert build(table, layout=BY_VISIT).visit_labels == (0, 6, 12)


def test_a_missing_covariate_becomes_a_gap_and_shifts_nothing():
    table = cohort().assign(z=lambda d: d.x**2)
    table.loc[5, "z"] = nan
    with pytest.warns(DataWarning, match=r"1 of 29 measurements .*'z' in 1.*row 5"):
        panel = build(table, extra={"scale": "~ z"})
    assert_array_equal(panel.y[1], [table.y[4], nan, table.y[6], nan])
    assert panel.gaps[1, 1]
    assert np.isnan(panel.matrix("scale")[1, 1]).all()


def test_a_subject_without_measurements_is_left_out_aloud():
    table = cohort()
    table.loc[table.id == 3, "y"] = nan
    with pytest.warns(DataWarning, match="1 of 12 subjects .* left out: 3"):
        panel = build(table)
    assert 3 not in panel.subjects
    assert_array_equal(panel.y, np.delete(build(cohort()).y, 2, axis=0))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("layout", [BY_TIME, BY_VISIT])
def test_row_order_changes_nothing(seed, layout):
    table, formula = cohort(seed), "y ~ bs(x, df=4) + arm + center(t)"
    shuffled = table.sample(frac=1, random_state=seed)
    panel, expected = build(shuffled, formula, layout), build(table, formula, layout)
    assert_same(panel, expected)
    assert_array_equal(
        shuffled.y.to_numpy()[panel.position][panel.observed], panel.y[panel.observed]
    )


@pytest.mark.parametrize("seed", range(6))
def test_subject_labels_only_permute_the_subjects(seed):
    table = cohort(seed)
    labels = np.random.default_rng(seed).permutation(["7", "007", "07", "7.0", *"aCbé", *"wxyz"])
    panel, expected = build(table.assign(id=labels[table.id - 1])), build(table)
    order = panel.subjects.get_indexer(labels)
    assert_array_equal(panel.y[order], expected.y)
    assert_array_equal(panel.matrix("mean")[order], expected.matrix("mean"))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_only_scale_the_columns(unit):
    panel = build(cohort().assign(x=lambda d: d.x * unit, t=lambda d: d.t / unit))
    assert_allclose(panel.matrix("mean"), build(cohort()).matrix("mean") * [1, unit, 1, 1 / unit])


@pytest.mark.parametrize("layout", [BY_TIME, Layout("ID", "t", "month", 3)])
def test_the_table_builds_the_same_panel_and_so_does_a_pickle(layout):
    table = cohort().assign(month=lambda d: "month " + d.month.astype(str), unused=1)
    table["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.t, unit="D")
    options = {"extra": {"scale": "~ C(visit)"}, "pair": "~ gap + Arm"}
    panel = build(table.iloc[::-1], "y ~ bs(x, df=3) + t", layout, **options)
    assert "unused" not in panel.table
    for again in (
        build(panel.table, panel.formula, layout, **options),
        pickle.loads(pickle.dumps(panel)),
    ):
        assert_same(again, panel)
        assert_array_equal(again.position, panel.position)
        assert_array_equal(again.pair_matrix(), panel.pair_matrix())
        assert again.visit_labels == panel.visit_labels
        assert again.index.equals(panel.index)


def test_a_panel_does_not_change():
    table = cohort()
    panel = build(table)
    table.loc[0, "x"] = 50.0
    assert panel.table.x[0] == cohort().x[0]
    with pytest.raises(ValueError, match="read-only"):
        panel.matrix("mean")[0, 0] = 1


def changed(column, row, value):
    table = cohort()
    table[column] = table[column].astype(object)
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (cohort().rename(columns={"arm": "arms"}), "no column 'arm'. Did you mean 'arms'"),
        (changed("t", 5, 0.0), "Subject 2 has duplicate rows for t 0: rows 4, 5"),
        (changed("x", 3, np.inf), "'x' is infinite in row 3"),
        (changed("y", 3, "<5"), "'y' should hold numbers, but has the text '<5' in row 3"),
        (changed("x", 3, "high"), r"'x' should hold numbers.*'high' in row 3.*C\(x\)"),
        (cohort().assign(x=lambda d: [f"{v}".replace(".", ",") for v in d.x]), "'x' should hold"),
        (changed("id", 3, None), "'id' is missing in row 3"),
        (changed("id", 3, " "), "'id' is missing in row 3"),
        (changed("t", 3, None), "'t' is missing in row 3"),
        (cohort().assign(t=lambda d: "week " + d.month.astype(str)), "pass the column as visit="),
        (cohort().drop_duplicates("id"), "No subject has two visits"),
        (cohort().assign(y=2.5), "response y is constant: it is always 2.5"),
        (cohort().assign(y=nan), "No row has both 'y'"),
        (cohort().assign(y=pd.Timestamp("2020-01-01")), "'y' holds dates"),
        (cohort().assign(x=[[1]] * 30), "one value per row"),
        (cohort().iloc[:0], "no rows"),
        (pd.concat([cohort(), cohort().x], axis=1), "'x' could be any of the columns"),
        ("visits.csv", "read_table"),
        (np.zeros((3, 3)), "must be a table"),
    ],
)
def test_bad_data_has_its_own_message(table, message):
    with pytest.raises(DataError, match=message):
        build(table)


def test_a_response_that_its_transform_loses_is_an_error():
    with pytest.raises(DataError, match=r"np.log\(y\) is not finite in row 3, where y is -1"):
        build(changed("y", 3, -1.0), "np.log(y) ~ x")


@pytest.mark.parametrize(("column", "code"), [("y", -999), ("x", 999), ("y", -9)])
def test_a_missing_value_code_is_suspicious(column, code):
    with pytest.warns(DataWarning, match=f"'{column}' has {code} in 1 of its rows"):
        build(changed(column, 3, code))


@pytest.mark.parametrize("twin", ["Control", "control.", "ｃｏｎｔｒｏｌ"])
def test_two_spellings_of_a_label_are_suspicious(twin):
    with pytest.warns(DataWarning, match=f"'arm' has .*'{twin}'.* spell them alike"):
        build(changed("arm", 3, twin))


@pytest.mark.parametrize("spelling", ["({})", "{}-", "${}", "{} kg", "{}%"])
def test_decorated_numbers_do_not_pass_for_categories(spelling):
    with pytest.raises(DataError, match="'x' should hold numbers"):
        build(cohort().assign(x=lambda d: d.x.abs().map(spelling.format)))


def test_a_code_among_values_of_its_size_is_not():
    assert build(changed("t", 4, 99.0)).time[1, 0] == 99


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"time": 3},
        {"time": "id"},
        {"time": "t", "max_visits": 1},
        {"time": "t", "max_visits": 2.5},
    ],
)
def test_a_bad_layout_is_refused(options):
    with pytest.raises(SpecError):
        Layout("id", **options)


def test_a_nearly_empty_grid_is_refused_before_it_is_made():
    ids = np.r_[np.zeros(20_000, dtype=int), np.arange(1, 20_001)]
    table = pd.DataFrame({"id": ids, "t": np.arange(40_000), "y": np.sin(np.arange(40_000))})
    with pytest.raises(DataError, match=r"Subject 0 reaches visit 20,000.*max_visits"):
        build(table, "y ~ 1")


def test_the_data_layer_loads_without_pymc():
    code = (
        "import sys, bayes_dvine as bd, bayes_dvine.data.panel; bd.read_table, bd.wide_to_long;"
        "sys.exit('pymc' in sys.modules or 'pytensor' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
