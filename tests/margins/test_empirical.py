import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import bayes_dvine as bd
from bayes_dvine.numerics.engine.primitives import INTERPRETED
from tests.margins.support import PAIRS, model_of, simulate
from tests.simulation import oracle_vine

Q = [1e-6, 0.05, 0.5, 0.83, 1 - 1e-6]


@pytest.fixture(scope="module")
def data():
    return simulate(lambda x: stats.lognorm([1, 2, 0.5]), 200)


def empirical(data, **options):
    return model_of(data, "empirical", "y ~ 1", **options)


def new_subject(*y):
    return pd.DataFrame({"id": -1, "t": np.arange(len(y)) + 1, "y": y})


def test_the_likelihood_is_the_copula_s_at_mid_ranks(data):
    tied = data.assign(y=data.y.round(1))
    fit = empirical(tied).fit("mle")
    wide = tied.pivot(index="id", columns="t", values="y")
    u = (wide.rank() / (wide.count() + 1)).to_numpy()
    pairs = {(a, b): (f, [fit.params[f"theta[{a},{b}]"]]) for (a, b), (f, _) in PAIRS.items()}
    lengths = np.isfinite(u).sum(axis=1)
    expected = sum(oracle_vine(pairs, d).loglik(u[lengths == d, :d]) for d in (2, 3))
    assert fit.loglik == pytest.approx(expected, abs=1e-7)
    assert fit.n_params == 3
    assert any("not comparable" in note for note in fit.notes)


@pytest.mark.parametrize("method", ["sequential", "mle", "map", "nuts"])
def test_every_method_sees_only_ranks_and_predicts_on_the_response_s_scale(data, method):
    options = {"draws": 300, "chains": 2} if method == "nuts" else {}
    fit, logged = (
        empirical(d).fit(method, seed=1, progress=False, **options)
        for d in (data, data.assign(y=np.log(data.y) + data.t))
    )
    pd.testing.assert_series_equal(fit.params, logged.params)
    np.testing.assert_allclose(fit.edges.tau, [0.5, 0.5, 0.21], atol=0.1)
    assert np.isfinite(fit.summary().iloc[:, 1]).all()
    first = fit.predict_quantiles(new_subject(np.nan), Q).iloc[0]
    np.testing.assert_allclose(first, np.quantile(data.y[data.t == 1], Q, method="weibull"))
    low, high = (fit.predict_quantiles(new_subject(y, np.nan), Q).iloc[0] for y in (0.3, 3))
    assert low.is_monotonic_increasing
    assert (low.iloc[1:4] < high.iloc[1:4]).all()


def test_history_beyond_the_range_counts_as_its_end_and_is_announced(data):
    fit = empirical(data).fit("mle")
    with pytest.warns(bd.DataWarning, match="row 0 lies beyond"):
        beyond = fit.predict_quantiles(new_subject(1e9, np.nan), Q)
    at_end = fit.predict_quantiles(new_subject(data.y[data.t == 1].max(), np.nan), Q)
    pd.testing.assert_frame_equal(beyond, at_end)


def test_a_visit_past_the_fit_has_no_ranks(data):
    fit = empirical(data, vine=bd.Vine("clayton", stationary=True)).fit("sequential")
    with pytest.raises(bd.DataError, match="visit 4 was not"):
        fit.predict_quantiles(new_subject(1, 1, 1, np.nan), [0.5])


def test_covariates_are_refused(data):
    with pytest.raises(bd.SpecError, match="cannot use covariates, but the formula has 'x'"):
        model_of(data, "empirical", "y ~ x")


def test_with_an_independent_vine_nothing_is_left_to_estimate(data):
    model = empirical(data, vine="independence")
    fit = model.fit("mle")
    assert (fit.loglik, fit.n_params, len(fit.summary())) == (0, 0, 0)
    with pytest.raises(bd.SpecError, match="no parameters"):
        model.fit()


def test_tensors_get_what_arrays_get(data):
    lone = pd.DataFrame({"id": data.id[data.t == 3].iloc[:1], "t": 4, "y": 7.0})
    model = empirical(pd.concat([data, lone], ignore_index=True))
    visits = np.array([2, 0, 3, 1, 0, 2])
    margins = model._margins.at(None, model._panel, 0 * visits, visits)
    points = np.array([[1.1, -5, 7, 0.4, 1e4, 0.9], [0.5, 2, 3, 2, 1, 1.3]])
    for part in (margins.logit, margins.quantile):
        np.testing.assert_allclose(part(pt.as_tensor(points)).eval(mode=INTERPRETED), part(points))
    assert special.expit(margins.logit(points)[0, 1:3]) == pytest.approx([1 / 201, 1 / 2])


@pytest.mark.slow
def test_gaps_are_imputed_on_the_response_s_scale(data):
    long = data.groupby("id").y.transform("size") == 3
    holed = data.assign(y=data.y.mask(long & (data.t == 2) & (data.id < 20)))
    fit = empirical(holed, gaps="impute").fit(seed=1, progress=False, chains=2)
    scores, values = (
        fit.idata["posterior"][name].to_numpy() for name in ("gap_score", "gap_value")
    )
    seen = holed.y[holed.t == 2].dropna()
    expected = np.quantile(seen, special.ndtr(scores.ravel()), method="weibull")
    np.testing.assert_allclose(values.ravel(), expected)


@pytest.mark.slow
def test_the_pymc_model_scores_and_draws(data):
    import pymc as pm

    fit = empirical(data).fit("mle")
    model = pm.do(
        fit.pymc,
        {
            rv: fit.params[[f"tau[{a},{b}]" for a, b in PAIRS]].to_numpy()
            for rv in fit.pymc.free_RVs
        },
    )
    assert model.compile_logp()({}) == pytest.approx(fit.loglik)
    drawn = pm.draw(model["y"], random_seed=1)
    assert stats.ks_2samp(drawn[:, 0], data.y[data.t == 1]).pvalue > 0.01
