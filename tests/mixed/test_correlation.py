import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_dvine.mixed.correlation import edge_correlations, from_partials


def partial(matrix, a, b, given):
    precision = np.linalg.inv(matrix[np.ix_([a, b, *given], [a, b, *given])])
    return -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])


@pytest.mark.parametrize("size", [2, 3, 6])
def test_any_partial_correlations_give_a_matrix_that_has_them(size):
    pairs = list(zip(*np.triu_indices(size, 1), strict=True))
    partials = np.random.default_rng(size).uniform(-0.95, 0.95, (4, len(pairs)))
    for matrix, own in zip(from_partials(partials, size), partials, strict=True):
        assert_allclose(np.diag(matrix), 1)
        assert np.linalg.eigvalsh(matrix).min() > 0
        assert_allclose([partial(matrix, a, b, range(a)) for a, b in pairs], own)


def test_an_edge_is_given_the_visits_between_its_two():
    root = np.random.default_rng(0).normal(size=(5, 9))
    covariance = root @ root.T
    found = edge_correlations(covariance[None])[0]
    for a, b in zip(*np.triu_indices(5, 1), strict=True):
        assert found[a, b] == pytest.approx(partial(covariance, a, b, range(a + 1, b)))
