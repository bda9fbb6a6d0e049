"""The paper's model on its own data, against SciPy over pyvinecopulib, and against Stan."""

import numpy as np
import pytest

import bayes_dvine as bd
from bayes_dvine.copulas.registry import FAMILIES

PAPER_VINE = ["frank", "gumbel_180", "gumbel_180", "frank"] + ["independence"] * 6
MARGINAL = ["Intercept", "size", "sex", "bsa", "time", "sigma"]
TAUS = ["tau[1,2]", "tau[2,3]", "tau[3,4]", "tau[4,5]"]


def with_vine(heart, vine):
    formula = "log_lvmi ~ size + sex + bsa + time"
    return bd.DVineModel(formula, heart, subject="num", time="time", max_visits=5, vine=vine)


def test_the_joint_maximum_likelihood(heart_model):
    fit = heart_model.fit("mle")
    assert fit.converged
    assert fit.edges["family"].tolist() == PAPER_VINE
    assert fit.edges["n"].tolist()[:4] == [205, 161, 120, 90]
    assert fit.loglik == pytest.approx(-84.49944, abs=1e-4)
    assert fit.n_params == 10
    assert fit.bic == pytest.approx(221.96, abs=0.005)
    assert fit.bic + 2 * fit.loglik == pytest.approx(52.963, abs=1e-3)
    assert bd.adjusted_bic(fit, "measurements") + 2 * fit.loglik == pytest.approx(60.035, abs=1e-3)
    expected = [
        4.75754,
        0.03799,
        -0.20564,
        -0.31762,
        -0.01279,
        0.36429,
        0.4949,
        0.5383,
        0.5651,
        0.6586,
    ]
    np.testing.assert_allclose(fit.params[MARGINAL + TAUS], expected, atol=1e-4)


def test_the_gaussian_markov_vine(heart):
    fit = with_vine(heart, bd.Vine("gaussian", truncation=1)).fit("mle")
    assert fit.loglik == pytest.approx(-104.66551, abs=1e-4)
    np.testing.assert_allclose(
        fit.params.filter(like="rho"), [0.6195, 0.7528, 0.7682, 0.8144], atol=1e-4
    )


def test_all_families_but_tawn_select_the_papers_vine(heart):
    names = [name for name in FAMILIES if not name.startswith("tawn")]
    assert with_vine(heart, names).fit("sequential").edges["family"].tolist() == PAPER_VINE


def test_tawn_wins_the_third_edge_over_its_full_range(heart):
    families = with_vine(heart, "all").fit("sequential").edges["family"].tolist()
    assert families[:4] == ["frank", "gumbel_180", "tawn2_180", "frank"]


def test_the_default_posterior_matches_stan(heart_model):
    fit = heart_model.fit(seed=1, progress=False)
    table = fit.summary().loc[MARGINAL + TAUS]
    mean = np.array(
        [4.7522, 0.0381, -0.2044, -0.3165, -0.0129, 0.3675, 0.4971, 0.5381, 0.5633, 0.6589]
    )
    sd = np.array([0.2536, 0.0077, 0.0468, 0.0826, 0.0059, 0.0119, 0.0317, 0.033, 0.0365, 0.0314])
    assert not fit.idata.sample_stats["diverging"].any()
    assert fit.summary()["r_hat"].max() <= 1.01
    assert (np.abs(table["mean"] - mean) < 0.4 * sd).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.1)
    assert fit.bic == pytest.approx(221.96, abs=0.005)
