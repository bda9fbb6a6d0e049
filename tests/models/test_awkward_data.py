"""Data that strains the model gives a sound fit, or a message that names the cause."""

import warnings

import numpy as np
import pytest

import bayes_dvine as bd
from tests.simulation import long_table

METHODS = ["sequential", "mle", "map", "nuts"]
MARKOV = {(1, 2): ("gaussian", [0.6]), (2, 3): ("gaussian", [0.6])}


def fit_and_warnings(data, method, formula="y ~ 1", **options):
    settings = {"draws": 300, "tune": 300, "chains": 2, "seed": 1} if method == "nuts" else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = bd.DVineModel(formula, data, subject="id", visit="t", **options)
        fit = model.fit(method, progress=False, **settings)
        assert np.isfinite([*fit.params, fit.loglik, fit.bic]).all()
        assert np.isfinite(fit.edges.drop(columns="family").to_numpy(dtype=float)).all()
        fit.summary()
    assert {w.category for w in caught} <= {bd.DataWarning, bd.FitWarning}, [
        w.message for w in caught
    ]
    return fit, " ".join(str(w.message) for w in caught)


@pytest.fixture
def data():
    return long_table(MARKOV, 3, 80, seed=0, ragged=False)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("method", METHODS)
def test_perfectly_dependent_visits(data, method, sign):
    data["y"] -= data.groupby("t")["y"].transform("mean")
    data.loc[data["t"] == 2, "y"] = sign * data.loc[data["t"] == 1, "y"].to_numpy()
    if method == "nuts":
        with pytest.raises(bd.DataError, match=r"\(1,2\) are perfectly dependent"):
            fit_and_warnings(data, method)
        return
    fit, said = fit_and_warnings(data, method)
    assert "perfectly dependent" in said
    assert sign * fit.params["tau[1,2]"] > 0.98
    assert fit.summary().loc["tau[1,2]", "note"] == "on a bound"


@pytest.mark.parametrize("method", METHODS)
def test_negative_dependence(method):
    data = long_table({(1, 2): ("clayton_270", [3])}, 2, 300, seed=1, ragged=False)
    fit, _ = fit_and_warnings(data, method, "y ~ x")
    assert fit.params["tau[1,2]"] == pytest.approx(-0.6, abs=0.06)


@pytest.mark.parametrize("method", METHODS)
def test_a_family_of_the_wrong_sign_is_reported(data, method):
    fit, said = fit_and_warnings(data, method, vine={(1, 2): "gumbel_90"})
    assert "cannot take the sign" in said
    assert -0.05 < fit.params["tau[1,2]"] < 0


@pytest.mark.parametrize("method", METHODS)
def test_heavily_rounded_responses(data, method):
    assert (
        "heavily tied"
        in fit_and_warnings(data.assign(y=(data["y"] / 3).round()), method, vine="all")[1]
    )


@pytest.mark.parametrize("method", METHODS)
def test_an_edge_with_a_handful_of_pairs(data, method):
    fit, said = fit_and_warnings(data[(data["t"] < 3) | (data["id"] < 10)], method, vine="gaussian")
    assert "10 or fewer complete pairs: edge (2,3), (1,3)" in said
    assert fit.edges["family"].tolist() == ["gaussian", "independence", "independence"]


@pytest.mark.parametrize("method", METHODS)
def test_an_all_independence_vine_is_least_squares(data, method):
    fit, _ = fit_and_warnings(data, method, "y ~ x", vine="independence")
    residuals = data["y"] - np.polyval(np.polyfit(data["x"], data["y"], 1), data["x"])
    assert fit.loglik == pytest.approx(-120 * (np.log(2 * np.pi * np.mean(residuals**2)) + 1))
    assert fit.n_params == 3


@pytest.mark.parametrize("method", METHODS)
def test_an_outlier_of_many_standard_deviations(method):
    data = long_table(MARKOV, 3, 400, seed=2, ragged=False)
    data.loc[4, "y"] = 150
    fit, _ = fit_and_warnings(data, method, vine=bd.Vine("gumbel", truncation=2))
    assert fit.params["tau[1,2]"] > 0


def test_a_visit_that_nobody_has(data):
    data.loc[data["t"] == 2, "y"] = np.nan
    assert fit_and_warnings(data, "mle")[0].edges["n"].tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "mel"}, "Did you mean 'mle'"),
        ({"method": "mle", "draws": 5}, "option of 'nuts'"),
        ({"drawz": 5}, "Did you mean 'draws'"),
        ({"draws": 0}, "whole number, at least 1"),
        ({"target_accept": 95}, "between 0 and 1"),
        ({"nuts_sampler": "stan"}, "nutpie"),
        ({"seed": "one"}, "seed"),
        ({"method": "mle", "search": "all"}, "exhaustive"),
        ({"method": "mle", "margins_from": 3}, "must be a fit"),
    ],
)
def test_bad_options_are_named(data, arguments, message):
    with pytest.raises(bd.SpecError, match=message):
        bd.DVineModel("y ~ x", data, subject="id", time="t").fit(**arguments)


def test_names_that_pymc_and_netcdf_reserve(data):
    for name in ("tau", "tau_slope", "lambda_lower"):
        with pytest.raises(bd.SpecError, match=rf"I\({name}\)"):
            bd.DVineModel(f"y ~ {name}", data.rename(columns={"x": name}), subject="id", time="t")
    fit, _ = fit_and_warnings(data, "nuts", "y ~ I(x / 2) + visit")
    assert {"I(x / 2)", "visit"} <= set(fit.params.index)
    assert {rv.name for rv in fit.pymc.free_RVs} <= set(fit.idata.posterior.data_vars)
