import mpmath as mp
import numpy as np
import pytest

from bayes_dvine.numerics.incomplete import beta_logit, beta_point, gamma_logit, gamma_point
from tests.margins.support import gradient, logit_of_score

LOGITS = logit_of_score(np.array([-30, -8, -3, -0.5, 0, 0.1, 1, 3, 8, 30]))


def positive_series(first, ratio):
    total, term, k = first, first, 0
    while term > total * mp.eps or ratio(k) > 1:
        term *= ratio(k)
        total, k = total + term, k + 1
    return total


def exact_gamma(log_x, a):
    x = mp.exp(log_x)
    first = mp.exp(a * log_x - x - mp.loggamma(a + 1))
    p = positive_series(first, lambda k: x / (a + k + 1))
    return mp.log(p / (1 - p))


def exact_beta(point, a, b):
    if point > 0:
        return -exact_beta(-point, b, a)
    x = 1 / (1 + mp.exp(-point))
    first = x**a * (1 - x) ** b / (a * mp.beta(a, b))
    p = positive_series(first, lambda k: x * (a + b + k) / (a + k + 1))
    return mp.log(p / (1 - p))


def check(logit, point, exact, shapes):
    for target, at in zip(LOGITS, point(LOGITS, *shapes), strict=True):
        # Enough digits for 1 - p, and then for differences.
        with mp.workdps(45 + int(abs(target) / 2.3)):
            arguments, h = [mp.mpf(v) for v in (at, *shapes)], mp.mpf(10) ** -18
            value = exact(*arguments)
            moved = [
                [v + h * (j == k) for j, v in enumerate(arguments)] for k in range(len(arguments))
            ]
            slopes = [float((exact(*each) - value) / h) for each in moved]
        tolerance = 1e-13 + 1e-14 * sum(shapes)  # the rounding of a·log x
        assert logit(at, *shapes) == pytest.approx(float(value), rel=1e-12, abs=tolerance)
        assert float(value) == pytest.approx(target, rel=1e-11, abs=tolerance)
        np.testing.assert_allclose(gradient(logit, [at, *shapes]), slopes, rtol=2e-8)


@pytest.mark.parametrize("a", [0.01, 0.3, 1, 2, 2.5, 30, 1e3, 1e5])
def test_gamma_and_its_slopes_match_mpmath(a):
    check(gamma_logit, gamma_point, exact_gamma, [a])


@pytest.mark.parametrize(
    "shapes", [(0.01, 0.01), (0.5, 0.5), (1, 1), (2, 5), (0.05, 40), (300, 0.7), (3e3, 7e3)]
)
def test_beta_and_its_slopes_match_mpmath(shapes):
    check(beta_logit, beta_point, exact_beta, shapes)


def test_both_sides_of_the_change_of_fraction_agree():
    a = np.array([0.01, 1, 7.3, 1e3, 1e5])
    below, above = (gamma_logit(np.log(a + 1) + step, a) for step in (-1e-14, 1e-14))
    np.testing.assert_allclose(below, above, atol=1e-9)


def test_the_ends_of_the_support_have_infinite_logits():
    assert gamma_logit(-np.inf, 2.0) == -np.inf
    assert beta_logit([-np.inf, np.inf], 2.0, 3.0).tolist() == [-np.inf, np.inf]
