import pickle

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_dvine as bd

PAIR = bd.PairCopula("tawn1_90", [2.5, 0.6])
CONDITIONALS = ["hfunc1", "hfunc2", "hinv1", "hinv2"]


def evaluate(inputs, outputs, *values):
    return pytensor.function(inputs, outputs, mode=pytensor.Mode("py", None))(*values)


@pytest.mark.parametrize(
    "parameters",
    [(2.5, 0.6), np.array([2.5, 0.6]), pd.Series([2.5, 0.6]), {"psi": 0.6, "theta": 2.5}],
)
def test_parameters_come_in_order_or_by_name(parameters):
    assert bd.PairCopula("tawn1_90", parameters).parameters == (2.5, 0.6)


def test_attributes():
    pair = pickle.loads(pickle.dumps(bd.PairCopula("gumbel_180", 2)))
    assert (pair.family, pair.parameters, pair.tau, pair.lambda_upper) == (
        "gumbel_180",
        (2,),
        0.5,
        0,
    )
    assert_allclose(pair.lambda_lower, 2 - np.sqrt(2))
    assert repr(pair) == "PairCopula('gumbel_180', [2])"
    assert isinstance(pair.logpdf(0.2, 0.3), float)


def test_independence():
    pair = bd.PairCopula.from_tau("independence", 0)
    assert (pair.parameters, pair.tau, pair.lambda_lower, pair.lambda_upper) == ((), 0, 0, 0)
    assert_array_equal(pair.logpdf([0.1, 0.9], 0.3), [0, 0])
    assert_allclose(pair.hfunc1([0.1, 0.9], 0.3), [0.3, 0.3])
    assert_allclose(pair.hinv2([0.1, 0.9], 0.3), [0.1, 0.9])


def test_points_and_parameters_broadcast():
    u, theta = np.array([[0.2], [0.7]]), [1.0, 2.0, 5.0]
    expected = [[bd.PairCopula("clayton", [t]).logpdf(a, 0.4) for t in theta] for a in u[:, 0]]
    assert_allclose(bd.PairCopula("clayton", [theta]).logpdf(u, 0.4), expected)
    assert PAIR.hinv1([], []).shape == (0,)


def test_the_normal_scale_changes_the_points_and_not_the_density():
    x, y = np.array([-1.0, 0.2, 2.0]), np.array([0.5, -1.5, 1.0])
    u, v = stats.norm.cdf([x, y])
    assert_allclose(PAIR.logpdf(x, y, scale="normal"), PAIR.logpdf(u, v))
    for method in (getattr(PAIR, name) for name in CONDITIONALS):
        assert_allclose(stats.norm.cdf(method(x, y, scale="normal")), method(u, v))


@pytest.mark.parametrize(("scale", "ends"), [("uniform", [0, 1]), ("normal", [-np.inf, np.inf])])
def test_the_free_argument_may_be_at_an_end(scale, ends):
    for name in CONDITIONALS:
        points = (0.3, ends) if name.endswith("1") else (ends, 0.3)
        assert_array_equal(getattr(PAIR, name)(*points, scale=scale), ends)
        with pytest.raises(bd.DataError, match="must lie in"):
            getattr(PAIR, name)(*points[::-1], scale=scale)


def test_nan_gives_nan():
    for name in ["logpdf", *CONDITIONALS]:
        result = getattr(PAIR, name)(
            [np.nan, 0.3, 0.3], pd.Series([0.5, None, 0.5], dtype="Float64")
        )
        assert_array_equal(np.isnan(result), [True, True, False])


@pytest.mark.parametrize("name", ["logpdf", *CONDITIONALS])
def test_tensors_give_the_same_numbers_and_mark_what_is_out_of_range(name):
    u, own = pt.dvector(), pt.dvector()
    graph = getattr(bd.PairCopula("tawn1_90", own), name)(u, 0.4)
    invalid = -np.inf if name == "logpdf" else np.nan
    expected = [getattr(PAIR, name)(0.3, 0.4), invalid, np.nan]
    assert_allclose(evaluate([u, own], graph, [0.3, 1.5, np.nan], [2.5, 0.6]), expected)
    assert_array_equal(evaluate([u, own], graph, [0.3], [2.5, 1.1]), [invalid])


def test_a_symbolic_tau_out_of_range_does_not_wrap_around():
    tau = pt.dvector()
    pair = bd.PairCopula.from_tau("gaussian", tau)
    logpdf, back = evaluate([tau], [pair.logpdf(0.3, 0.4), pair.tau], [0.5, 1.5])
    assert_allclose(logpdf, [bd.PairCopula("gaussian", [0.5**0.5]).logpdf(0.3, 0.4), -np.inf])
    assert_allclose(back, [0.5, np.nan])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bd.PairCopula("gumble", [2]), "Did you mean 'gumbel'"),
        (lambda: bd.PairCopula("frank_90", [2]), "no rotations"),
        (
            lambda: bd.PairCopula("gumbel", [0.5]),
            r"theta of gumbel must lie in \[1, inf\): got 0.5",
        ),
        (lambda: bd.PairCopula("clayton_90", [-2]), "rotation by 90 or 270"),
        (lambda: bd.PairCopula("gaussian", [[0.5, np.nan]]), r"got nan at index \[1\]"),
        (lambda: bd.PairCopula("gaussian", ["high"]), "must be numbers"),
        (lambda: bd.PairCopula("student", [0.5]), r"\[rho, nu\]"),
        (lambda: bd.PairCopula("student", {"rho": 0.5, "df": 4}), r"\[rho, nu\]"),
        (lambda: bd.PairCopula("student", [[0.1, 0.2], [3, 4, 5]]), "do not broadcast"),
        (lambda: bd.PairCopula("independence", [1]), "no parameters"),
        (lambda: bd.PairCopula.from_tau("gumbel_90", 0.5), r"tau of gumbel_90 must lie in \(-1, 0"),
        (lambda: bd.PairCopula.from_tau("bb1", 0.5), "pass its share"),
        (lambda: bd.PairCopula.from_tau("bb1", 0.5, 2), "share of bb1"),
        (lambda: bd.PairCopula.from_tau("joe", 0.5, 0.5), "leave shape out"),
        (lambda: bd.PairCopula.from_tau("independence", 0.5), "has tau 0"),
        (lambda: PAIR.logpdf(0.5, 0.5, scale="Normal"), "Did you mean 'normal'"),
    ],
)
def test_a_bad_specification_is_named(make, message):
    with pytest.raises(bd.SpecError, match=message):
        make()


@pytest.mark.parametrize(
    ("u", "v", "message"),
    [
        ([0.5, 1.0], 0.5, r"u must lie in \(0, 1\), but has 1 at index \[1\].*n \+ 1"),
        (0.5, -0.2, "v must lie"),
        ([0.1, 0.2], [0.1, 0.2, 0.3], "do not broadcast"),
        ("a", 0.5, "must be numbers"),
    ],
)
def test_bad_points_are_named(u, v, message):
    with pytest.raises(bd.DataError, match=message):
        PAIR.logpdf(u, v)
