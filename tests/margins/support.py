"""The margins as SciPy states them, and what the margins' tests share."""

import numpy as np
from scipy import optimize, special, stats

import bayes_dvine as bd
from bayes_dvine.numerics.function import Taped, function_of, vector_of
from tests.simulation import long_table

PAIRS = {(1, 2): ("clayton", [2.0]), (2, 3): ("gumbel", [2.0]), (1, 3): ("frank", [2.0])}
FAMILIES = {edge: name for edge, (name, _) in PAIRS.items()}


def _skewnormal(mu, sigma, skewness):
    slant = optimize.brentq(lambda a: stats.skewnorm.stats(a, moments="s") - skewness, -1e3, 1e3)
    mean, variance = stats.skewnorm.stats(slant)
    scale = sigma / np.sqrt(variance)
    return stats.skewnorm(slant, mu - scale * mean, scale)


SCIPY = {
    "normal": stats.norm,
    "student": lambda mu, sigma, df: stats.t(df, mu, sigma),
    "skewnormal": _skewnormal,
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "gamma": lambda mu, sigma: stats.gamma(sigma**-2, scale=mu * sigma**2),
    "weibull": lambda mu, sigma: stats.weibull_min(1 / sigma, scale=mu / special.gamma(1 + sigma)),
    "beta": lambda mu, sigma: stats.beta(mu / sigma**2, (1 - mu) / sigma**2),
}


def logit_of_score(z):
    return special.log_ndtr(z) - special.log_ndtr(-z)


def scipy_logit(frozen, y):
    return frozen.logcdf(y) - frozen.logsf(y)


def gradient(graph, point):
    """Differentiate a graph of some scalars, on the machine."""
    x = vector_of(len(point))
    function = function_of(x, graph(*(x[[k]] for k in range(len(point)))))
    assert isinstance(function, Taped)
    return function.pullback(np.array(point, dtype=float))[1]


def differences(function, point, step=1e-5):
    """Differentiate a function of some numbers by central differences, with relative steps."""
    point = np.array(point, dtype=float)
    steps = np.diag(step * np.where(point == 0, 1, np.abs(point)))
    return np.array([(function(*point + h) - function(*point - h)) / (2 * h.sum()) for h in steps])


def simulate(frozen_at, n=300, seed=1):
    """Return a ragged panel under a non-Gaussian vine, with margins `frozen_at(x)`."""
    return long_table(PAIRS, 3, n, seed, quantile=lambda u, x: frozen_at(x).ppf(u))


def model_of(data, margin, formula="y ~ x", **options):
    options = {"vine": FAMILIES, **options}
    return bd.DVineModel(formula, data, subject="id", visit="t", margin=margin, **options)
