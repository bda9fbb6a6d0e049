import numpy as np

from bayes_dvine.mixed.factorisation import Histories


def test_dropout_alone_leaves_one_history_per_visit():
    observed = np.arange(6) < np.random.default_rng(0).integers(1, 7, (500, 1))
    assert len(Histories(observed, np.ones((500, 6, 1))).example) == 6


def test_histories_part_at_a_gap_or_another_covariate():
    observed = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], dtype=bool)
    design = np.zeros((3, 3, 1))
    design[2, 2] = 1
    # (1); (1, 2) and (1, 3); and (1, 2, 3) with each value of the covariate.
    assert len(Histories(observed, design).example) == 5
