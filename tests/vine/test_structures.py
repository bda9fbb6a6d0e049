"""Model A, stationary vines and the regression for τ."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special, stats

import bayes_dvine as bd
from bayes_dvine import compat
from bayes_dvine.parameters.parameter import Label
from tests.simulation import long_table

PAIRS = {(1, 2): ("clayton", [2.0]), (2, 3): ("frank", [5.0]), (1, 3): ("gaussian", [0.4])}
FIXED = {edge: name for edge, (name, _) in PAIRS.items()}
QUICK = {"seed": 1, "chains": 2, "progress": False}


def model_of(data, vine, formula="y ~ x", **options):
    return bd.DVineModel(formula, data, subject="id", time="t", vine=vine, **options)


@pytest.fixture(scope="module")
def data():
    return long_table(PAIRS, 3, 500, seed=0)


def test_model_a_is_the_sum_of_separate_fits_per_length(data):
    margins = model_of(data, FIXED).fit("mle")
    whole = model_of(data, bd.Vine(across_lengths="separate")).fit("mle", margins_from=margins)
    lengths = data.groupby("id")["t"].transform("max")
    parts = [model_of(data[lengths == k], None).fit("mle", margins_from=margins) for k in (2, 3)]
    assert whole.edges["loglik"].sum() == pytest.approx(sum(p.edges["loglik"].sum() for p in parts))
    assert whole.edges["family"].tolist() == [name for p in parts for name in p.edges["family"]]
    assert whole.edges["length"].tolist() == [2, 3, 3, 3]


def test_model_a_is_model_b_at_equal_parameters(data):
    b = model_of(data, FIXED).fit("mle")
    a = model_of(data, bd.Vine(FIXED, across_lengths="separate")).fit("mle")
    shared = [Label(name, key and key.split(" of ")[0]) for name, key in a._likelihood.labels]
    assert a._likelihood.per_subject(b._draws[shared][0]).sum() == pytest.approx(b.loglik)
    assert a.loglik > b.loglik
    n2, n3 = data.groupby("id").size().value_counts()[[2, 3]]
    assert a.bic + 2 * a.loglik == pytest.approx(3 * np.log(500) + np.log(n2) + 3 * np.log(n3))


def test_shared_families_keep_their_own_parameters(data):
    edges = model_of(data, bd.Vine(across_lengths="families")).fit("mle").edges
    first = edges.query("first == 1 and last == 2")
    assert first["family"].nunique() == 1
    assert first["tau"].nunique() == 2


def stationary_table(partials, n=150, dim=7, family="gaussian"):
    pairs = {
        (j, j + lag): (family, [p]) for lag, p in enumerate(partials, 1) for j in range(1, dim)
    }
    return long_table(pairs, dim, n, seed=1)


@pytest.mark.parametrize("order", [1, 2])
def test_a_stationary_gaussian_vine_has_the_autoregressive_likelihood(order):
    data = stationary_table([0.6, 0.3][:order])
    fit = model_of(data, bd.Vine("gaussian", stationary=True, truncation=order)).fit("mle")
    by_length = data.groupby(data.groupby("id")["t"].transform("max"))

    def loglik(p):
        phi1, phi2 = p[3], p[4] if order == 2 else 0
        correlations = [1, phi1 / (1 - phi2)]
        for _ in range(5):
            correlations.append(phi1 * correlations[-1] + phi2 * correlations[-2])
        total = 0
        for k, rows in by_length:
            residuals = (rows["y"] - p[0] - p[1] * rows["x"]).to_numpy().reshape(-1, k)
            covariance = p[2] ** 2 * linalg.toeplitz(correlations[:k])
            total += np.sum(stats.multivariate_normal.logpdf(residuals, cov=covariance))
        return total

    bounds = [(0, 2), (0, 1), (1, 3), (0.2, 0.7), (0, 0.29)][: 3 + order]
    if order == 2:
        bounds[3:] = (0.2, 0.55), (0, 0.44)
    best = optimize.minimize(
        lambda p: -loglik(p), np.mean(bounds, axis=1), bounds=bounds, tol=1e-12
    )
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    assert fit.n_params == 3 + order
    assert fit.edges.query("last - first == 1")["tau"].nunique() == 1


def test_partial_pooling_lends_strength_to_a_thin_edge():
    data = stationary_table([2.0], n=120, dim=5, family="gumbel")
    data = data[(data["t"] < 5) | (data["id"] < 22)]
    alone, pooled = (
        model_of(data, bd.Vine("gumbel", truncation=1, stationary=kind)).fit(**QUICK)
        for kind in (False, "partial")
    )
    assert pooled.converged
    assert pooled.summary().loc["tau[4,5]", "sd"] < 0.8 * alone.summary().loc["tau[4,5]", "sd"]
    assert pooled.params["tau_common[lag 1]"] == pytest.approx(0.5, abs=0.12)
    assert "log_likelihood" in pooled.idata
    for criterion in ("aic", "bic"):
        with pytest.raises(bd.SpecError, match="no maximum likelihood"):
            getattr(pooled, criterion)
    with pytest.raises(bd.SpecError, match='fit it by "nuts"'):
        pooled.model.fit("mle")


@pytest.fixture(scope="module")
def irregular():
    """A Clayton Markov chain with logit τ = 1 - 0.8 gap + 0.7 treatment."""
    rng, n, dim = np.random.default_rng(2), 400, 4
    gaps, treated = rng.uniform(0.2, 3, (n, dim)), rng.integers(2, size=n)
    u = rng.uniform(size=(n, dim))
    for j in range(1, dim):
        theta = 2 * np.exp(1 - 0.8 * gaps[:, j] + 0.7 * treated)
        u[:, j] = (1 + u[:, j - 1] ** -theta * (u[:, j] ** (-theta / (1 + theta)) - 1)) ** (
            -1 / theta
        )
    table = {"id": np.repeat(np.arange(n), dim), "t": gaps.cumsum(axis=1).ravel()}
    return pd.DataFrame(
        table | {"treatment": np.repeat(treated, dim), "y": special.ndtri(u).ravel()}
    )


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize("method", ["sequential", "mle", "map", "nuts"])
def test_dependence_that_decays_with_the_gap_is_recovered(irregular, method, stationary):
    vine = bd.Vine(
        ["independence", "gaussian", "frank", "clayton"],
        tau="~ gap + treatment",
        stationary=stationary,
    )
    fit = model_of(irregular, vine, "y ~ 1").fit(method, **(QUICK if method == "nuts" else {}))
    slopes = fit.summary().loc[["tau_slope[gap]", "tau_slope[treatment]"]]
    assert (np.abs(slopes.iloc[:, 0] - [-0.8, 0.7]) < 3 * slopes.iloc[:, 1]).all()
    assert fit.edges["family"].tolist()[:3] == ["clayton"] * 3
    assert fit.bic < model_of(irregular, None, "y ~ 1").fit("mle").bic - 50


@pytest.mark.slow
@pytest.mark.parametrize("dataset", ["heart", "pbc"])
def test_a_stationary_model_uses_every_real_measurement(dataset, request):
    vine = bd.Vine(stationary=True, truncation=2)
    if dataset == "heart":
        data, response, size = request.getfixturevalue("heart"), "log_lvmi", 988
        model = bd.DVineModel(
            "log_lvmi ~ size + sex + bsa + time", data, subject="num", time="time", vine=vine
        )
        subject, time = "num", "time"
    else:
        data, response, size = bd.datasets.pbc(), "bili", 1945
        model = bd.DVineModel(
            "np.log(bili) ~ age + sex + years", data, subject="id", time="years", vine=vine
        )
        subject, time = "id", "years"
    fit = model.fit(seed=1, progress=False)
    assert fit.converged
    assert compat.group(fit.idata, "observed_data").count().to_dataarray().item() == size
    longest = data[data[subject] == data[subject].value_counts().idxmax()]
    following = longest.nlargest(1, time).assign(
        **{response: np.nan, time: longest[time].max() + 1}
    )
    quantiles = fit.predict_quantiles(pd.concat([longest, following]), q=[0.05, 0.5, 0.95])
    assert (np.diff(quantiles.to_numpy()) > 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stationary": True, "across_lengths": "separate"}, "stationary .* across_lengths"),
        ({"tau": "~ gap", "across_lengths": "families"}, "tau .* across_lengths"),
        ({"tau": "~ gap", "truncation": 0}, "first tree"),
        ({"tau": "~ 1"}, "must have a covariate"),
        ({"tau": "~ x"}, "x"),
        ({"families": FIXED, "stationary": True}, "dict by edge"),
        ({"families": FIXED, "truncation": 1}, "past truncation"),
        ({"families": {(2, 1): "frank"}}, "earlier first"),
        ({"families": {(3, 4): "frank"}}, "past the last visit"),
        ({"families": "gumble"}, "Did you mean 'gumbel'"),
        ({"families": "frank_90"}, "no rotations"),
        ({"families": []}, "a list of names"),
        ({"criterion": "BIC"}, "Did you mean 'bic'"),
        ({"independence_level": 5}, "between 0 and 1"),
        ({"truncation": 1.5}, "number of trees"),
        ({"stationary": "yes"}, "partial"),
    ],
)
def test_senseless_vines_are_refused_when_the_model_is_built(data, options, message):
    with pytest.raises((bd.SpecError, bd.DataError), match=message):
        model_of(data, bd.Vine(**options))


def test_an_untruncated_vine_on_hundreds_of_visits_is_refused():
    data = pd.DataFrame(
        {"id": np.arange(600) % 3, "t": np.arange(600), "y": np.sin(np.arange(600))}
    )
    with pytest.raises(bd.SpecError, match="truncation=2"):
        model_of(data, None, "y ~ 1")
    assert model_of(data, bd.Vine(stationary=True, truncation=1), "y ~ 1").fit("mle").n_params <= 4


@pytest.mark.parametrize("true", [np.True_, 1])
def test_any_true_value_makes_a_vine_stationary(data, true):
    fit = model_of(data, bd.Vine("frank", stationary=true, truncation=1)).fit("map")
    assert fit.edges["tau"].tolist() == [fit.params["tau[lag 1]"]] * 2 + [0]


def test_a_regression_that_selection_leaves_without_an_edge_is_announced():
    table = long_table({}, 3, 120, seed=0).eval("group = id % 2")
    with pytest.warns(bd.FitWarning, match="has no slopes"):
        fit = model_of(table, bd.Vine(["independence", "gaussian"], tau="~ group")).fit("mle")
    assert fit.params.index.tolist() == ["Intercept", "x", "sigma"]
