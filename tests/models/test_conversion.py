import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_dvine as bd
from tests.mixed.panels import LAYOUT, cohort

DATA = cohort(60, slope=0.1, rho=0.2)
Q = [0.01, 0.5, 0.95]
#: Each subject's last measurement, to be predicted from the others.
NEW = DATA.assign(y=DATA["y"].where(DATA.duplicated("id", keep="last")))


def fitted(method="mle", data=DATA, formula="y ~ x + t", **options):
    return bd.LMM(formula, data, **LAYOUT, **options).fit(method)


@pytest.mark.filterwarnings("ignore:The random intercept is redundant")
@pytest.mark.parametrize(
    ("random", "errors"),
    [
        *(("~ 1", e) for e in ("iid", "compound_symmetry", "ar1", "exponential", "general")),
        ("~ visit", "ar1"),
        ("~ wave", "compound_symmetry"),
        (None, "iid"),
    ],
)
def test_the_vine_has_the_mixed_model_s_likelihood_and_quantiles(random, errors):
    mixed = fitted(random=random, errors=errors)
    vine = mixed.to_dvine()
    assert isinstance(vine.model, bd.DVineModel)
    assert vine.loglik == pytest.approx(mixed.loglik, abs=1e-8)
    assert_allclose(vine.predict_quantiles(NEW, Q), mixed.predict_quantiles(NEW, Q), atol=1e-8)
    pd.testing.assert_frame_equal(vine.edges, mixed.edges)


def test_a_random_intercept_gives_the_known_partial_correlations():
    mixed = fitted()
    icc = 1 / (1 + (mixed.params["sigma"] / mixed.params["sd[Intercept]"]) ** 2)
    between = mixed.edges["last"] - mixed.edges["first"] - 1
    assert_allclose(np.sin(np.pi / 2 * mixed.edges["tau"]), icc / (1 + between * icc))


def test_ar1_alone_is_markov_with_its_standard_errors():
    mixed = fitted("reml", random=None, errors="ar1")
    vine = mixed.to_dvine()
    assert list(vine.edges["family"]) == ["gaussian"] * 4 + ["independence"] * 6
    own, theirs = (fit.summary()[["estimate", "se"]] for fit in (vine, mixed))
    assert_allclose(own.loc[["x", "sigma", "rho[2,3]"]], theirs.loc[["x", "sigma", "rho"]], 1e-6)
    assert vine.loglik == pytest.approx(mixed.loglik)


def test_thin_edges_are_kept():
    data = DATA[(DATA["wave"] < 5) | (DATA["id"] < 8)]
    mixed = fitted(data=data)
    vine = mixed.to_dvine()
    assert vine.edges["n"].min() <= 10 and set(vine.edges["family"]) == {"gaussian"}
    assert vine.loglik == pytest.approx(mixed.loglik, abs=1e-8)


def test_a_formula_keeps_the_functions_that_it_was_given():
    def elsewhere():
        def bent(t):
            return np.minimum(t, 2)

        return bd.LMM("y ~ bent(t)", DATA, **LAYOUT).fit("mle")

    mixed = elsewhere()
    assert mixed.to_dvine().loglik == pytest.approx(mixed.loglik)


def test_a_posterior_converts_draw_by_draw():
    mixed = bd.LMM("y ~ x + t", DATA, **LAYOUT).fit(seed=1, chains=2, progress=False)
    vine = mixed.to_dvine()
    assert_allclose(vine.log_likelihood(), mixed.log_likelihood())
    assert vine.loglik == pytest.approx(mixed.loglik)


def test_a_converted_fit_is_saved_and_loaded(tmp_path):
    vine = fitted(random="~ visit", errors="ar1").to_dvine()
    vine.save(tmp_path / "vine.nc")
    loaded = bd.load(tmp_path / "vine.nc")
    assert loaded.loglik == vine.loglik
    assert_allclose(loaded.predict_quantiles(NEW, Q), vine.predict_quantiles(NEW, Q))


def test_gaps_are_announced():
    data = DATA[DATA["wave"] != np.where(DATA["id"] % 2, 2, 3)]  # Nobody has visits 2 and 3.
    with pytest.warns(bd.DataWarning, match="the log-likelihood is not"):
        vine = fitted(data=data).to_dvine()
    assert np.isfinite(vine.bic)


def test_what_has_no_equivalent_is_refused_by_name():
    mixed = fitted(random="~ t")
    for ask in (mixed.to_dvine, lambda: mixed.edges):
        with pytest.raises(bd.SpecError, match=r"homogeneous.*random effect 't'"):
            ask()
    with pytest.raises(bd.SpecError, match="a D-vine already"):
        fitted().to_dvine().to_dvine()
