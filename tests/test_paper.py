"""The application of Killiches and Czado (2018) to the heart-valve data. See docs/paper.md.

Figures with one or two decimals are printed in the paper. Longer ones were computed with its
software: R's nlme, and VineCopula 2.6.1.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_dvine as bd

pytestmark = pytest.mark.filterwarnings("ignore:The random intercept is redundant")

FORMULA = "log_lvmi ~ size + sex + bsa + time"
PANEL = {"subject": "num", "time": "time", "max_visits": 5}
PATIENTS, Q = [64, 3, 16], [0.05, 0.5, 0.95]

IID = [4.792344, 0.033973, -0.200651, -0.287461, -0.013184]
AR1 = [4.77755, 0.033759, -0.19883, -0.273514, -0.014708]
# Arguments, then the log-likelihood, parameters, coefficients and marginal standard deviation.
NLME = {
    "iid": ({}, -128.505158, 7, IID, 0.356385),
    "compound_symmetry": ({"errors": "compound_symmetry"}, -128.505158, 8, IID, 0.356385),
    "ar1": ({"errors": "ar1"}, -108.894938, 8, AR1, 0.35592),
    "exponential": ({"errors": "exponential"}, -108.894938, 8, AR1, 0.35592),
    "reml": (
        {"errors": "ar1", "method": "reml"},
        -123.650448,
        8,
        [4.778011, 0.033743, -0.198806, -0.273494, -0.014724],
        0.358298,
    ),
    "general": (
        {"errors": "general", "formula": "log_lvmi ~ size + sex + bsa"},
        -99.446356,
        16,
        [4.726475, 0.034127, -0.194035, -0.267698],
        0.358383,
    ),
    "slope": (
        {"random": "~ time"},
        -117.642217,
        9,
        [4.762162, 0.035795, -0.198911, -0.294862, -0.016047],
        None,
    ),
}


@pytest.fixture(scope="module")
def mixed(heart):
    def fit(formula=FORMULA, method="mle", **options):
        return bd.LMM(formula, heart, **PANEL, **options).fit(method)

    return {name: fit(**options) for name, (options, *_) in NLME.items()}


@pytest.fixture(scope="module")
def two_stage(heart, mixed):
    def fit(vine=None, margins="reml"):
        model = bd.DVineModel(FORMULA, heart, **PANEL, vine=vine)
        return model.fit("sequential", margins_from=mixed[margins], progress=False)

    return fit


@pytest.fixture(scope="module")
def general(two_stage):
    return two_stage()


@pytest.fixture(scope="module")
def gaussian(two_stage):
    return two_stage(["gaussian"])


def fourth_visits(fit, heart, reverse=False):
    rows = heart.sort_values("time").groupby("num").head(4).set_index("num").loc[PATIENTS]
    rows = rows.reset_index()
    if reverse:
        swapped = np.arange(12).reshape(3, 4)[:, [2, 1, 0, 3]].ravel()
        # Each earlier measurement takes its own margin along, and so its time.
        slope = fit.params["time"]
        rows["log_lvmi"] = (rows["log_lvmi"] - slope * rows["time"]).to_numpy()[swapped]
        rows["log_lvmi"] += slope * rows["time"]
    rows.loc[3::4, "log_lvmi"] = np.nan
    return fit.predict_quantiles(rows, Q).to_numpy()


def dependent(fit):
    return fit.edges.query("family != 'independence'").set_index(["first", "last"])


@pytest.mark.parametrize("name", NLME)
def test_mixed_models_match_nlme(mixed, name):
    fit, (_, loglik, n_params, coefficients, sd) = mixed[name], NLME[name]
    assert fit.converged and fit.n_params == n_params
    assert (fit.restricted_loglik if name == "reml" else fit.loglik) == pytest.approx(
        loglik, abs=1e-5
    )
    assert_allclose(fit.params[: len(coefficients)], coefficients, atol=1e-4)
    if sd is not None:
        assert fit.to_dvine().params["sigma"] == pytest.approx(sd, abs=1e-5)


@pytest.mark.parametrize("name", ["iid", "compound_symmetry", "ar1", "exponential", "general"])
def test_mixed_models_are_gaussian_vines(heart, mixed, name):
    fit, vine = mixed[name], mixed[name].to_dvine()
    assert vine.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert_allclose(fourth_visits(vine, heart), fourth_visits(fit, heart), rtol=0, atol=1e-6)


def test_the_comparison_table(mixed, gaussian, general):
    fits = {"general LMM": mixed["general"], "LMM AR(1)": mixed["reml"]}
    table = bd.compare(fits | {"Gaussian": gaussian, "general": general}, shared="measurements")
    table = table[["loglik", "aic", "bic", "n_params"]].astype(float)
    assert_allclose(table["loglik"], [-99.446, -108.895, -102.664, -85.046], atol=1e-3)
    # The print leaves edge (2,4;3), with its 120 subjects, out of the Gaussian vine's count.
    table.loc["Gaussian"] -= [0, 2, np.log(120), 1]
    printed = [
        [-99.4, 230.9, 305.3, 16],
        [-108.9, 233.8, 270.4, 8],
        [-102.7, 225.3, 265.3, 10],
        [-85.0, 190.1, 230.1, 10],
    ]
    assert_allclose(table, printed, atol=0.1, rtol=0)


def test_proposition_1_gives_another_bic_than_the_table(general):
    penalty = 6 * np.log(256) + np.log([205, 161, 120, 90]).sum()
    assert general.bic == pytest.approx(-2 * general.loglik + penalty)
    assert general.bic == pytest.approx(223.06, abs=0.005)


def test_the_general_vine_s_families_taus_and_tails(general):
    edges = dependent(general)
    families = {(1, 2): "frank", (2, 3): "gumbel_180", (3, 4): "gumbel_180", (4, 5): "frank"}
    assert edges["family"].to_dict() == families
    assert list(edges["tau"].round(2)) == [0.49, 0.53, 0.56, 0.65]
    assert list(edges["lambda_lower"].round(2)) == [0, 0.62, 0.64, 0]
    assert not edges["lambda_upper"].any()
    assert_allclose(edges["loglik"], [59.852691, 68.926603, 56.969325, 54.13543], atol=1e-3)


def test_the_gaussian_vine_is_not_markov(gaussian, two_stage):
    taus = {(1, 2): 0.43, (2, 3): 0.54, (3, 4): 0.56, (4, 5): 0.61, (2, 4): 0.11}
    assert dependent(gaussian)["tau"].round(2).to_dict() == taus
    assert gaussian.params["rho[2,4]"] == pytest.approx(0.177209, abs=1e-4)
    assert two_stage(bd.Vine("gaussian", truncation=1)).loglik == pytest.approx(-104.80, abs=0.005)


def test_margins_by_maximum_likelihood(two_stage):
    assert two_stage(margins="ar1").loglik == pytest.approx(-85.184919, abs=1e-3)
    assert two_stage(["gaussian"], "ar1").loglik == pytest.approx(-102.651716, abs=1e-3)


def test_tawn_over_its_whole_range_takes_edge_3_4(two_stage):
    edge = two_stage(bd.Vine(["frank", "gumbel", "tawn2"], truncation=1)).edges.iloc[2]
    assert edge["family"] == "tawn2_180"
    assert edge["loglik"] == pytest.approx(59.777, abs=1e-3)


def test_the_vine_s_quantiles_by_the_paper_s_equation(heart, general):
    expected = [
        [4.474656, 4.711452, 5.096707],
        [4.684191, 5.000722, 5.411328],
        [5.050559, 5.482417, 5.905409],
    ]
    assert_allclose(fourth_visits(general, heart), expected, rtol=0, atol=1e-4)


def test_the_printed_quantiles_are_those_of_a_reversed_history(heart, general):
    printed = [[4.42, 4.65, 5.02], [4.82, 5.18, 5.59], [5.13, 5.60, 6.03]]
    assert_allclose(fourth_visits(general, heart, reverse=True).round(2), printed)


def test_the_mixed_model_s_quantiles(heart, mixed):
    expected = [
        [4.345163, 4.746532, 5.147901],
        [4.624118, 5.025487, 5.426856],
        [5.169826, 5.571195, 5.972564],
    ]
    assert_allclose(fourth_visits(mixed["ar1"], heart), expected, rtol=0, atol=1e-4)
