"""Two-stage, maximum-likelihood and posterior-mode fits."""

import itertools
import pickle
import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import bayes_dvine as bd
from bayes_dvine.copulas.registry import FAMILIES
from bayes_dvine.inference import optimise
from tests.simulation import long_table, oracle_pair, oracle_vine

MIXED = {
    (1, 2): ("clayton", [2.0]),
    (2, 3): ("gumbel_90", [1.8]),
    (3, 4): ("frank", [6.0]),
    (1, 3): ("joe_180", [1.6]),
    (2, 4): ("gaussian", [-0.4]),
}
FIXED = {edge: name for edge, (name, _) in MIXED.items()}


def model_of(data, formula="y ~ x", **options):
    return bd.DVineModel(formula, data, subject="id", visit="t", **options)


@pytest.fixture(scope="module")
def data():
    return long_table(MIXED, 4, 300, seed=1)


def oracle_loglik(data, params, families):
    """Sum pyvinecopulib's density over each subject's unbroken runs."""
    z = (data["y"] - params["Intercept"] - params["x"] * data["x"]) / params["sigma"]
    total = stats.norm.logpdf(z).sum() - len(z) * np.log(params["sigma"])
    pairs = {
        (j, k): (name, [params[f"{p}[{j},{k}]"] for p in FAMILIES[name.split("_")[0]].parameters])
        for (j, k), name in families.items()
    }
    rows = data.assign(u=stats.norm.cdf(z)).sort_values(["id", "t"])
    for _, run in rows.groupby(["id", rows["t"] - rows.groupby("id").cumcount()]):
        if len(run) > 1:
            vine = oracle_vine(pairs, len(run), first=run["t"].iloc[0])
            total += np.log(vine.pdf(run["u"].to_numpy()[None])).item()
    return total


@pytest.mark.parametrize("method", ["sequential", "mle"])
def test_the_likelihood_is_the_sum_over_unbroken_runs(data, method):
    gappy = data.sample(frac=0.85, random_state=0)
    with pytest.warns(bd.DataWarning, match="completely at random"):
        fit = model_of(gappy, vine=FIXED).fit(method)
    assert fit.loglik == pytest.approx(oracle_loglik(gappy, fit.params, FIXED), abs=1e-7)
    assert 'gaps="skip"' in repr(fit.summary())


def test_edges_add_up_to_the_copula_likelihood(data):
    fit = model_of(data, vine=FIXED).fit("mle")
    marginal = oracle_loglik(data, fit.params, {})
    assert fit.edges["loglik"].sum() == pytest.approx(fit.loglik - marginal)
    assert fit.edges["n"].tolist() == [(data["t"] == last).sum() for last in fit.edges["last"]]


def test_a_gaussian_vine_is_the_multivariate_normal():
    pairs = {edge: ("gaussian", [0.5]) for edge in [(1, 2), (2, 3), (1, 3)]}
    data = long_table(pairs, 3, 200, seed=2, ragged=False)
    fit = model_of(data, "y ~ C(visit)", margin=bd.Margin(scale="~ C(visit)"), vine="gaussian").fit(
        "mle"
    )
    y = data["y"].to_numpy().reshape(-1, 3)
    exact = stats.multivariate_normal(y.mean(axis=0), np.cov(y.T, ddof=0))
    assert fit.loglik == pytest.approx(exact.logpdf(y).sum(), abs=1e-6)
    assert fit.summary().loc["Intercept", "se"] == pytest.approx(y[:, 0].std() / np.sqrt(200), 1e-4)


def test_the_gradient_matches_finite_differences(data):
    fit = model_of(data, vine=FIXED).fit("sequential")
    function, at = fit._likelihood.per_subject, fit._free[0] * 1.05
    numeric = [
        (function(at + h).sum() - function(at - h).sum()) / 2e-6 for h in np.eye(len(at)) * 1e-6
    ]
    np.testing.assert_allclose(function.pullback(at)[1], numeric, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("method", ["sequential", "mle", "map"])
def test_simulated_data_gives_back_its_families_and_parameters(method):
    fit = model_of(
        long_table(MIXED, 4, 3000, seed=3),
        vine=["independence", "gaussian", "clayton", "gumbel", "frank", "joe"],
    ).fit(method)
    truth = {"Intercept": 1, "x": 0.5, "sigma": 2}
    truth |= {f"tau[{j},{k}]": oracle_pair(*pair).tau for (j, k), pair in MIXED.items()}
    table = fit.summary().loc[list(truth)]
    assert (np.abs(table["estimate"] - list(truth.values())) < 3.5 * table["se"]).all()
    found = fit.edges.set_index(["first", "last"])["family"]
    assert [found[edge] for edge in [(2, 3), (3, 4), (2, 4), (1, 4)]] == [
        "gumbel_90",
        "frank",
        "gaussian",
        "independence",
    ]


@pytest.mark.parametrize("name", [name for name in FAMILIES if FAMILIES[name].shape])
def test_two_parameter_families_fit_by_every_point_method(name):
    own = {
        "student": [0.6, 4],
        "bb1": [0.8, 1.5],
        "bb6": [1.5, 1.5],
        "bb7": [2, 1],
        "bb8": [5, 0.8],
    }
    pair = name, own.get(name, [3, 0.6])
    model = model_of(long_table({(1, 2): pair}, 2, 800, seed=4, ragged=False), vine=name)
    fits = [model.fit(method) for method in ("sequential", "mle", "map")]
    for fit in fits:
        tau = fit.summary().loc["tau[1,2]"]
        assert fit.converged
        assert abs(tau["estimate"] - oracle_pair(*pair).tau) < 3.5 * tau["se"]
    assert fits[0].loglik < fits[1].loglik == pytest.approx(fits[2].loglik)


def test_two_stage_errors_of_the_mean_are_cluster_robust(data):
    x = np.column_stack([np.ones(len(data)), data["x"]])
    inverse = np.linalg.inv(x.T @ x)
    residuals = data["y"] - x @ inverse @ x.T @ data["y"]
    scores = np.array(
        [x[rows].T @ residuals.iloc[rows] for rows in data.groupby("id").indices.values()]
    )
    expected = np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse))
    found = model_of(data, vine=FIXED).fit("sequential").summary()["se"]
    np.testing.assert_allclose(found[["Intercept", "x"]], expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_dvine.DataWarning")
@pytest.mark.parametrize("method", ["sequential", "mle"])
def test_standard_errors_match_the_spread_over_replicates_with_gaps(method):
    tables = (
        long_table(MIXED, 4, 400, seed).sample(frac=0.8, random_state=seed) for seed in range(150)
    )
    fits = [model_of(table, vine=FIXED).fit(method).summary() for table in tables]
    spread = np.std([fit["estimate"] for fit in fits], axis=0)
    np.testing.assert_allclose(np.mean([fit["se"] for fit in fits], axis=0), spread, rtol=0.2)


def test_the_mode_has_no_jacobian_and_is_in_the_parameters_with_priors():
    data = long_table({(1, 2): ("clayton", [2.0])}, 2, 40, seed=5, ragged=False)
    priors = {
        "Intercept": pm.Normal.dist(0, 0.5),
        "x": pm.HalfNormal.dist(0.2),
        "sigma": pm.LogNormal.dist(0, 0.3),
        "theta[1,2]": pm.Gamma.dist(2, 3),
    }
    fit = model_of(data, vine="clayton", priors=priors).fit("map")
    x, y = (data[column].to_numpy().reshape(-1, 2) for column in "xy")

    def loss(p):
        z = (y - p[0] - p[1] * x) / p[2]
        copula = oracle_pair("clayton", p[3:]).loglik(stats.norm.cdf(z))
        prior = stats.norm.logpdf(p[0], 0, 0.5) + stats.norm.logpdf(p[1], 0, 0.2)
        prior += stats.lognorm.logpdf(p[2], 0.3) + stats.gamma.logpdf(p[3], 2, scale=1 / 3)
        return -(stats.norm.logpdf(z).sum() - z.size * np.log(p[2]) + copula + prior)

    options = {"xatol": 1e-7, "fatol": 1e-10}
    mode = optimize.minimize(loss, [1, 0.4, 2, 1.5], method="Nelder-Mead", options=options).x
    np.testing.assert_allclose(fit.params[list(priors)], mode, rtol=1e-4)
    assert fit.loglik == pytest.approx(model_of(data, vine="clayton").fit("mle").loglik)


def test_held_margins_stay_where_they_were(data):
    source = model_of(data, vine="gaussian").fit("mle")
    model = model_of(data, vine=FIXED)
    stages, joint = (model.fit(method, margins_from=source) for method in ("sequential", "mle"))
    for fit in (stages, joint):
        np.testing.assert_allclose(fit.params[:3], source.params[:3])
        assert fit.summary()["note"].tolist()[:4] == ["held"] * 3 + [""]
    assert stages.loglik < joint.loglik < model.fit("mle").loglik
    with pytest.raises(bd.SpecError, match="only one of them has x"):
        model_of(data, "y ~ 1").fit("mle", margins_from=source)


def test_criteria_the_independence_test_and_truncation(data):
    def families(**options):
        return model_of(data, vine=bd.Vine(**options)).fit("sequential").edges["family"]

    assert (families(truncation=1)[3:] == "independence").all()
    assert families().iloc[-1] == families(families=["gaussian"]).iloc[-1] == "independence"
    assert families(families=["gaussian"], independence_level=None).iloc[-1] == "gaussian"
    assert families(families="gaussian").iloc[-1] == "gaussian"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.FitWarning)
        assert families(criterion="loglik", independence_level=None).iloc[-1] != "independence"


@pytest.mark.parametrize(("criterion", "weight"), [("bic", np.log), ("aic", lambda n: 2)])
def test_the_selection_table(data, criterion, weight):
    fit = model_of(data, vine=bd.Vine(criterion=criterion)).fit("sequential")
    table = fit.selection
    np.testing.assert_allclose(
        table["criterion"], -2 * table["loglik"] + table["n_params"] * weight(table["n"])
    )
    np.testing.assert_allclose(table.groupby("edge")["weight"].sum(), 1)
    assert table.query("selected")["family"].tolist() == fit.edges["family"].tolist()


def test_exhaustive_search_keeps_the_best_joint_fit(data):
    short, names = data[data["t"] <= 3], ["frank", "clayton_180", "gaussian"]
    best = model_of(short, vine=bd.Vine(names)).fit("mle", search="exhaustive")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.FitWarning)
        every = [
            model_of(short, vine=dict(zip([(1, 2), (2, 3), (1, 3)], each, strict=True)))
            .fit("mle")
            .bic
            for each in itertools.product(names, repeat=3)
        ]
    assert best.bic == pytest.approx(min(every))
    with pytest.raises(bd.SpecError, match="16,777,216 combinations"):
        model_of(data).fit("mle", search="exhaustive")


def test_a_fit_that_did_not_converge_says_so(data, monkeypatch):
    real = optimise.minimize
    model = model_of(data, vine=FIXED)
    monkeypatch.setattr(optimise, "NEWTON_ROUNDS", 1)
    monkeypatch.setattr(
        optimise, "minimize", lambda *a, **k: real(*a, **k | {"options": {"maxiter": 1}})
    )
    with pytest.warns(bd.FitWarning, match="did not converge"):
        fit = model.fit("mle")
    assert not fit.converged
    assert "not converged" in fit.summary()["note"].tolist()


@pytest.mark.parametrize(
    ("name", "prior", "unit"),
    [
        ("sigma", pm.Uniform.dist(0, 100), 1e-5),
        ("sigma", pm.Uniform.dist(0, 1e9), 1e5),
        ("x", pm.Uniform.dist(0, 100), 1e-5),
        ("x", pm.HalfNormal.dist(1), 1e-5),
    ],
)
def test_a_vague_bounded_prior_gives_the_mode_of_a_flat_one(data, name, prior, unit):
    table = data.assign(y=data["y"] * unit)
    bounded, flat = (
        model_of(table, vine=FIXED, priors={name: each}).fit("map").summary()[["estimate", "se"]]
        for each in (prior, pm.Flat.dist())
    )
    np.testing.assert_allclose(bounded, flat, rtol=1e-3)


def test_a_positive_prior_on_a_negative_effect(data):
    x, y = -data["x"], data["y"]
    priors = {"Intercept": pm.Flat.dist(), "sigma": pm.Flat.dist()}

    def mode(prior):
        model = model_of(data.assign(x=x), vine="independence", priors=priors | {"x": prior})
        return model.fit("map")

    def loss(slope):
        return len(y) / 2 * np.log(np.var(y - slope * x)) - stats.gamma.logpdf(slope, 3, scale=0.1)

    best = optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-9})
    assert mode(pm.Gamma.dist(3, 10)).params["x"] == pytest.approx(best.x, rel=1e-3)
    with pytest.warns(bd.FitWarning, match="On a bound"):
        fit = mode(pm.HalfNormal.dist(1))
    assert fit.converged
    np.testing.assert_allclose(fit.params, [y.mean(), 0, y.std(ddof=0)], atol=1e-4)


def test_held_margins_must_code_the_covariates_alike(data):
    formula, table = "y ~ center(x) + visit", data.assign(x=data["x"] + data["t"])
    source = model_of(table, formula, vine="independence").fit("mle")
    shuffled = model_of(table.sample(frac=1, random_state=1), "y ~ visit + center(x)", vine=FIXED)
    held = shuffled.fit("sequential", margins_from=source)
    assert held.loglik - held.edges["loglik"].sum() == pytest.approx(source.loglik)
    with pytest.raises(bd.SpecError, match="learnt from the data"):
        model_of(table, formula, max_visits=2).fit("sequential", margins_from=source)


def test_a_fit_pickles_after_its_pymc_model_was_built(data):
    fit = model_of(data, vine=FIXED).fit("mle")
    assert fit.pymc is not fit.model.pymc
    twin = pickle.loads(pickle.dumps(fit))
    assert twin.summary().equals(fit.summary())
    assert twin.pymc.named_vars.keys() == fit.pymc.named_vars.keys()


@pytest.mark.filterwarnings("ignore:.*have gaps:bayes_dvine.DataWarning")
def test_the_sandwich_of_a_mode_keeps_the_width_of_a_tight_prior(data):
    gappy = data[(data["t"] != 2) | (data["id"] % 7 > 0)]
    model = model_of(gappy, vine=FIXED, priors={"x": pm.Normal.dist(0.5, 1e-4)})
    assert model.fit("map").summary().loc["x", "se"] == pytest.approx(1e-4, rel=1e-3)
    vague = model_of(gappy, vine=FIXED)
    np.testing.assert_allclose(*(vague.fit(m).summary()["se"] for m in ("map", "mle")), rtol=0.02)
