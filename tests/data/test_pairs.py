import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayes_dvine import DataError, DataWarning, SpecError
from bayes_dvine.data.panel import Layout
from tests.data.support import BY_VISIT, build, cohort

pytestmark = pytest.mark.filterwarnings("error")


def test_a_row_per_subject_and_edge():
    table = cohort()
    panel = build(table, "y ~ 1", pair="~ gap + arm")
    assert panel.pair.columns == ("Intercept", "gap", "arm[T.traité]")
    assert panel.pair_matrix().shape == (12, 3, 3)
    gaps = np.diff(table.t[table.id == 6])
    assert_array_equal(panel.pair_matrix()[5], [[1, gaps[0], 1], [1, gaps[1], 1], [np.nan] * 3])
    assert_array_equal(panel.for_prediction(table).pair_matrix(), panel.pair_matrix())


def test_transforms_learn_from_the_measured_pairs():
    panel = build(cohort(), pair="~ center(gap)")
    measured = panel.observed[:, 1:] & panel.observed[:, :-1]
    gaps = np.diff(panel.time)
    assert_allclose(panel.pair_matrix()[..., 1], gaps - gaps[measured].mean())


def test_subject_level_terms_are_known_where_a_row_is_absent():
    panel = build(cohort().drop(index=5), layout=BY_VISIT, pair="~ arm")
    assert_array_equal(panel.pair_matrix()[1], [[1, 0]] * 3)


def test_gap_needs_the_time_of_both_visits():
    table = cohort()
    table.loc[5, "t"] = np.nan
    with pytest.warns(DataWarning, match="'t' in 1"):
        panel = build(table, "y ~ x", Layout("id", "t", "month"), pair="~ gap")
    assert panel.gaps[1, 1]
    with pytest.raises(SpecError, match="pass time="):
        build(table, "y ~ x", BY_VISIT, pair="~ gap")


def test_a_column_named_gap_is_not_mistaken_in_silence():
    with pytest.warns(DataWarning, match="not the data's column"):
        panel = build(cohort().assign(gap=7), pair="~ gap")
    assert_array_equal(panel.pair_matrix()[..., 1], np.diff(panel.time))


def test_a_term_that_varies_within_a_subject_is_named():
    with pytest.raises(DataError, match="'x' in '~ gap \\+ x' varies within subject 1, 2"):
        build(cohort(), pair="~ gap + x")
