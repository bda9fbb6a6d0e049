import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

import bayes_dvine as bd
from tests.simulation import oracle_vine, uniforms

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

UNCOMPILED = pytensor.Mode("py", None)
PAIRS = {(1, 2): ("gumbel_180", [2.0]), (2, 3): ("clayton_90", [1.5]), (1, 3): ("frank", [2.0])}
N = 60
COMPLETE = uniforms(PAIRS, 3, N, seed=0)
U = np.where(np.arange(3) <= np.arange(N)[:, None] % 3, COMPLETE, np.nan)
X = np.random.default_rng(1).normal(size=(N, 1))


@pytest.fixture(autouse=True)
def compile_only_for_sampling(request):
    flags = {} if "pm_sample" in request.node.name else {"cxx": "", "mode": "FAST_COMPILE"}
    with pytensor.config.change_flags(**flags):
        yield


def copula(theta=2.0):
    pairs = PAIRS | {(1, 2): ("gumbel_180", [theta])}
    return bd.DVineCopula({edge: bd.PairCopula(*pair) for edge, pair in pairs.items()})


def oracle(u):
    runs = [row[~np.isnan(row)] for row in u]
    return np.log([oracle_vine(PAIRS, len(r)).pdf(r[None])[0] if len(r) > 1 else 1 for r in runs])


def evaluate(graph, given=None):
    given = given or {}
    return pytensor.function(list(given), graph, mode=UNCOMPILED)(*given.values())


def logp_of(model, name, **point):
    graph = model.logp([model[name]], sum=False)[0]
    options = {"inputs": model.value_vars, "mode": UNCOMPILED, "on_unused_input": "ignore"}
    return model.compile_fn(graph, **options)(point)


def test_the_likelihood_is_per_subject_and_nothing_is_imputed():
    with pm.Model() as model:
        theta = pm.Normal("theta", 2, 1)
        bd.DVineDist("u", copula(theta), observed=U)
        bd.DVineDist("z", copula(theta), observed=stats.norm.ppf(U), scale="normal")
    assert [v.name for v in model.free_RVs] == ["theta"]
    for name in "uz":
        assert_allclose(logp_of(model, name, theta=2.0), oracle(U), atol=1e-8)
        assert (logp_of(model, name, theta=0.5) == -np.inf).all()


@pytest.mark.parametrize(
    ("margins", "frozen"),
    [
        (lambda b: pm.Normal.dist(b * X + [0, 1, 2], 2), stats.norm(0.5 * X + [0, 1, 2], 2)),
        (lambda b: pm.Gamma.dist(3, b), stats.gamma(3, scale=2)),
        (lambda b: pm.Logistic.dist(X, b), stats.logistic(X, 0.5)),
        pytest.param(
            lambda b: pm.Truncated.dist(pm.Laplace.dist(0, b), lower=0),
            stats.expon(scale=0.5),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_margins_add_their_density_for_known_and_unknown_data(margins, frozen):
    y, value = frozen.ppf(U), pt.dmatrix()
    expected = oracle(U) + np.nansum(frozen.logpdf(y), axis=1)
    with pm.Model() as model:
        bd.DVineDist("y", copula(), margins=margins(pm.Normal("b")), observed=y)
    assert_allclose(logp_of(model, "y", b=0.5), expected, atol=1e-7)

    b = pt.dscalar()
    logp = pm.logp(bd.DVineDist.dist(copula(), margins=margins(b)), value)
    result, slope = evaluate([logp, pt.grad(logp.sum(), b)], {b: 0.5, value: y})
    assert_allclose(result, expected, atol=1e-7)
    above, below = (logp_of(model, "y", b=0.5 + step).sum() for step in (1e-6, -1e-6))
    assert_allclose(slope, (above - below) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("shape", [(3,), (N, 3), (2, N // 2, 3)])
@pytest.mark.parametrize("margins", [None, pm.Beta.dist(1, 1)], ids=["plain", "margins"])
def test_the_log_density_has_the_shape_of_the_value_less_its_visits(shape, margins):
    value, u = pt.tensor(shape=shape), U[-np.prod(shape) // 3 :]
    logp = pm.logp(bd.DVineDist.dist(copula(), margins=margins), value)
    result = evaluate(logp, {value: u.reshape(shape)})
    assert result.shape == shape[:-1]
    assert_allclose(result.ravel(), oracle(u), atol=1e-8)


def test_a_value_off_the_margins_support_has_no_density():
    dist = bd.DVineDist.dist(copula(), margins=pm.Gamma.dist(3, 1))
    assert_array_equal(np.isneginf(evaluate(pm.logp(dist, [[1, -1, 1], [1, 1, 1]]))), [True, False])


def test_dist_scores_any_number_of_rows_and_draws_from_the_vine():
    dist = bd.DVineDist.dist(copula())
    assert dist.type.shape == (3,)
    assert_allclose(evaluate(pm.logp(dist, U)), oracle(U), atol=1e-8)
    assert_allclose(evaluate(pm.logp(dist, U[2])), oracle(U)[2], atol=1e-8)
    dist = bd.DVineDist.dist(copula(), margins=pm.Gamma.dist(3, 1), shape=(3000, 3))
    u = stats.gamma(3).cdf(pm.draw(dist, random_seed=1, mode=UNCOMPILED))
    independent = oracle_vine(PAIRS, 3).rosenblatt(u)
    assert min(stats.kstest(column, "uniform").pvalue for column in independent.T) > 0.001
    assert_allclose(np.corrcoef(independent.T), np.eye(3), atol=0.06)


def test_prior_predictive_draws_keep_the_ragged_shape():
    with pm.Model(coords={"subject": range(N), "visit": [1, 2, 3]}):
        margins = pm.Normal.dist(pm.Normal("mu", 100, 1))
        vine = copula(pm.Uniform("theta", 1, 3))
        bd.DVineDist("y", vine, margins=margins, observed=U, dims=("subject", "visit"))
        idata = pm.sample_prior_predictive(4, random_seed=1, compile_kwargs={"mode": UNCOMPILED})
    y = idata.prior_predictive["y"]
    assert y.dims == ("chain", "draw", "subject", "visit")
    assert (np.isnan(y.to_numpy()) == np.isnan(U)).all()
    assert_allclose(y.mean(["subject", "visit"]), idata.prior["mu"], atol=0.5)
    assert len(np.unique(y[0, :, 0, 0] - idata.prior["mu"][0])) == 4


def test_an_unobserved_variable_is_sampled_on_the_real_line():
    with pm.Model(coords={"subject": range(N), "visit": [1, 2, 3]}) as model:
        bd.DVineDist("u", copula(), dims=("subject", "visit"))
        bd.DVineDist("y", copula(), margins=pm.Gamma.dist(3, pm.Normal("b", 1)), shape=(N, 3))
    x, y = np.log(COMPLETE / (1 - COMPLETE)), stats.gamma(3).ppf(COMPLETE)
    point = {"u_cells__": x, "y_cells__": np.log(y), "b": 1.0}
    jacobian = np.log(expit(x) * expit(-x)).sum(axis=1)
    assert_allclose(logp_of(model, "u", **point), oracle(COMPLETE) + jacobian, atol=1e-7)
    marginal = (stats.gamma(3).logpdf(y) + np.log(y)).sum(axis=1)
    assert_allclose(logp_of(model, "y", **point), oracle(COMPLETE) + marginal, atol=1e-7)
    start = model.initial_point()
    assert_allclose(start["u_cells__"][:, 0], 0, atol=1e-12)
    assert np.isfinite(logp_of(model, "y", **start)).all()


def test_parameters_by_row_and_data_containers():
    with pm.Model() as model:
        theta = pm.Data("x", np.ones(N)) * pm.Normal("b")
        bd.DVineDist("u", copula(theta), observed=pm.Data("data", COMPLETE))
    assert_allclose(logp_of(model, "u", b=2.0), oracle(COMPLETE), atol=1e-8)
    pm.set_data({"x": np.full(N, 2.0), "data": COMPLETE[::-1]}, model=model)
    assert_allclose(logp_of(model, "u", b=1.0), oracle(COMPLETE)[::-1], atol=1e-8)


def test_gaps_are_announced():
    with pm.Model(), pytest.warns(bd.DataWarning, match="1 of 1 rows have gaps"):
        bd.DVineDist("u", copula(), observed=[[0.2, np.nan, 0.4]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"copula": bd.PairCopula("frank", [1])}, "must be a DVineCopula"),
        (lambda: {"observed": 3 * U}, r"observed must lie in \(0, 1\)"),
        (lambda: {"observed": U[:, :2]}, "each of the 3 visits"),
        (lambda: {"observed": U * np.nan}, "no measurement"),
        (lambda: {"observed": U, "shape": (5, 3)}, "must be the same"),
        (lambda: {"observed": U, "dims": "subject"}, "each axis"),
        (lambda: {"shape": (5, 2)}, r"\(subjects, 3\)"),
        (lambda: {"scale": "normal"}, "pass margins="),
        (lambda: {"margins": pm.Normal("m")}, "Make it with .dist"),
        (lambda: {"margins": pm.Poisson.dist(1)}, "continuous"),
        (lambda: {"margins": pm.Normal.dist(X[:, 0]), "observed": U}, r"x\[:, None\]"),
        (lambda: {"margins": pm.Normal.dist(), "observed": U * np.inf}, "infinite"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pm.Model(), pytest.raises((bd.SpecError, bd.DataError), match=message):
        bd.DVineDist("u", **({"copula": copula()} | arguments()))


@pytest.mark.slow
def test_pm_sample_recovers_margins_and_dependence():
    u = uniforms({(1, 2): ("gumbel_180", [2.0]), (2, 3): ("gumbel_180", [2.0])}, 3, 200, seed=2)
    y = 5 + 2 * stats.norm.ppf(u)
    y[::3, 2] = np.nan
    with pm.Model():
        pair = bd.PairCopula.from_tau("gumbel_180", pm.Uniform("tau"))
        margins = pm.Normal.dist(pm.Normal("mu", 5, 5), pm.HalfNormal("sigma", 5))
        bd.DVineDist("y", bd.DVineCopula({(1, 2): pair, (2, 3): pair}), margins=margins, observed=y)
        quiet = {"random_seed": 1, "progressbar": False}
        idata = pm.sample(300, tune=300, chains=2, cores=1, **quiet)
        pm.compute_log_likelihood(idata, progressbar=False)
        predicted = pm.sample_posterior_predictive(idata, **quiet).posterior_predictive["y"]
    for name, truth in {"tau": 0.5, "mu": 5, "sigma": 2}.items():
        draws = idata.posterior[name]
        assert abs(draws.mean() - truth) < 3 * draws.std() < 0.25 * truth
    assert not idata.sample_stats["diverging"].any()
    assert idata.log_likelihood["y"].shape == (2, 300, 200)
    assert (np.isnan(predicted.to_numpy()) == np.isnan(y)).all()
