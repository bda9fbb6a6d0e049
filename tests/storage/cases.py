"""One small simulated cohort, and every kind of fit of it."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm

import bayes_dvine as bd
from tests.simulation import long_table

PAIRS = {
    (1, 2): ("clayton", [2.5]),
    (2, 3): ("gumbel_180", [2.2]),
    (3, 4): ("frank", [6.0]),
    (1, 3): ("gaussian", [0.4]),
}
LAYOUT = {"subject": "id", "time": "t"}
SHORT = {"draws": 50, "tune": 100, "chains": 2, "cores": 1, "seed": 1}


def cohort(n=70):
    """A positive response; text ids; categories out of alphabetical order; a few gaps."""
    table = long_table(PAIRS, 4, n, seed=5)
    arm = pd.Categorical.from_codes(table.id % 3, ["placebo", "low", "high/é"])
    missed = (table.t == 2) & (table.id % 9 == 0) & (table.id.shift(-1) == table.id)
    return table.assign(
        id=table.id.map("{:03d}".format),
        t=table.t + np.random.default_rng(1).uniform(0, 0.6, len(table)).round(2),
        arm=arm,
        x=table.x.round(2),
        y=(12 + table.y).round(3).mask(missed),
    )


def new_rows():
    """A next visit, a visit without history, and a missed one."""
    return pd.DataFrame(
        {
            "id": ["a", "a", "a", "b", "c", "c", "c"],
            "t": [1.2, 2.3, 3.1, 1.4, 1.3, 2.2, 3.4],
            "x": [0.1, -0.4, 0.3, 1.0, 0.0, 0.5, -1.0],
            "arm": ["low"] * 3 + ["high/é"] + ["placebo"] * 3,
            "y": [12.0, 13.5, np.nan, np.nan, 14.0, np.nan, 12.5],
        }
    )


def vine(formula="y ~ x + arm", n=70, **options):
    options.setdefault("vine", ["gaussian", "clayton", "frank"])
    return bd.DVineModel(formula, cohort(n), **LAYOUT, **options)


def lmm(**options):
    return bd.LMM("y ~ x + arm", cohort(), **LAYOUT, **options)


def with_priors():
    priors = {
        "x": pm.StudentT.dist(4, mu=0.2, sigma=0.5),
        "sigma": pm.LogNormal.dist(0.5, 1),
        "theta[1,2]": pm.Gamma.dist(3, 1.5),
        "tau": pm.Beta.dist(2, 2),
    }
    return vine(vine={(1, 2): "clayton", (2, 3): "gumbel_180"}, priors=priors)


def with_margin(name):
    return lambda: vine("y ~ 1" if name == "empirical" else "y ~ x", margin=name, vine="frank").fit(
        "mle"
    )


CASES = {
    "splines": lambda: vine("np.log(y) ~ bs(t, df=4) + center(x) * arm").fit("mle"),
    "sequential": lambda: vine(max_visits=3).fit("sequential"),
    "map": lambda: with_priors().fit("map"),
    "nuts": lambda: with_priors().fit(**SHORT, progress=False),
    "imputed": lambda: vine(gaps="impute").fit(**SHORT, progress=False),
    "margins_from": lambda: vine().fit("sequential", margins_from=lmm().fit("reml")),
    "exhaustive": lambda: vine(vine=bd.Vine(["clayton", "frank"], truncation=1), max_visits=3).fit(
        "mle", search="exhaustive"
    ),
    "independent": lambda: vine(vine="independence").fit("mle"),
    "on_a_bound": lambda: vine(vine={(1, 2): "clayton_90", (2, 3): "bb8"}).fit("mle"),
    "separate": lambda: vine(n=150, vine=bd.Vine("frank", across_lengths="separate")).fit("mle"),
    "families": lambda: vine(
        n=150,
        vine=bd.Vine(
            ["frank", "gaussian"],
            across_lengths="families",
            criterion="aic",
            independence_level=None,
        ),
    ).fit("sequential"),
    "stationary": lambda: vine(
        margin=bd.Margin("gamma", scale="~ arm"),
        vine=bd.Vine("student", stationary=True, truncation=2, tau="~ gap + arm"),
    ).fit("mle"),
    "partial": lambda: vine(vine=bd.Vine("frank", stationary="partial", truncation=1)).fit(
        **SHORT, progress=False
    ),
    "beta": lambda: vine("I(y / 25) ~ x", margin="beta", vine="frank").fit("mle"),
    **{
        name: with_margin(name)
        for name in ("student", "skewnormal", "lognormal", "weibull", "empirical")
    },
    "pymc_class": with_margin(pm.Normal),
    "reml": lambda: lmm(random="~ t", errors="ar1").fit("reml"),
    "lmm_mle": lambda: lmm(random=None, errors="general").fit("mle"),
    "converted": lambda: lmm(random="~ visit", errors="ar1").fit("reml").to_dvine(),
    "converted_nuts": lambda: fitted("lmm_nuts").to_dvine(),
    "average": lambda: bd.average({"vine": fitted("nuts"), 2: fitted("lmm_nuts")}),
    "lmm_nuts": lambda: lmm().fit(**SHORT, progress=False),
}


@cache
def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.DataWarning)
        warnings.simplefilter("ignore", bd.FitWarning)
        return CASES[name]()


def predictions(fit):
    return fit.predict_quantiles(new_rows(), [0.1, 0.5, 0.9], length=3)
