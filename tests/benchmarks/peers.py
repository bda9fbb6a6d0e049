"""The heart-valve model in Stan and written by hand in PyMC."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_dvine as bd

HERE = Path(__file__).parent
COVARIATES = ["size", "sex", "bsa", "time"]


def heart_rows():
    """Return the first five visits, by visit and then longest patient first, standardised."""
    rows = bd.datasets.heart_valve().sort_values(["num", "time"])
    rows = rows.assign(visit=rows.groupby("num").cumcount() + 1).query("visit <= 5")
    rows = rows.assign(length=-rows.groupby("num")["visit"].transform("max"))
    rows = rows.sort_values(["visit", "length", "num"])
    x = rows[COVARIATES].astype(float)
    return rows[["visit", "log_lvmi"]].join((x - x.mean()) / x.std())


def smallest_ess(draws):
    from bayes_dvine.compat import chain_diagnostics

    return float(chain_diagnostics(draws)["ess_bulk"].min())


def stan_is_missing():
    """Return why Stan cannot run, or None."""
    check = ["Rscript", "-e", "library(rstan)"]
    if shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode:
        return None
    return "Stan is skipped: install Debian's r-cran-rstan, r-cran-bh and r-cran-rcppeigen"


def stan(seed):
    with tempfile.TemporaryDirectory() as folder:
        data, draws = Path(folder, "data.csv"), Path(folder, "draws.csv")
        heart_rows().to_csv(data, index=False)
        cores = len(os.sched_getaffinity(0))
        command = ["Rscript", HERE / "stan.R", HERE / "heart.stan", data, draws, cores, seed]
        printed = subprocess.run(
            list(map(str, command)), check=True, capture_output=True, text=True
        )
        compiling, sampling = map(float, printed.stdout.split()[-2:])
        ess = smallest_ess(pd.read_csv(draws).to_numpy().reshape(4, 1000, -1))
    return {"compile": compiling, "total": compiling + sampling, "ess_rate": ess / sampling}


def hand_written(seed):
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    def frank(u, v, t):
        e = -pt.expm1(-t)
        return pt.log(t * e) - t * (u + v) - 2 * pt.log(e - pt.expm1(-t * u) * pt.expm1(-t * v))

    def gumbel(u, v, t):
        x, y = -pt.log(u), -pt.log(v)
        lx, ly = pt.log(x), pt.log(y)
        ls = pt.log(pt.exp(t * lx) + pt.exp(t * ly))
        a = pt.exp(ls / t)
        return x + y - a + (t - 1) * (lx + ly) + (1 / t - 2) * ls + pt.log(a + t - 1)

    rows = heart_rows()
    counts = rows["visit"].value_counts().sort_index().to_numpy()
    starts = np.r_[0, counts.cumsum()]

    def edge(u, j):
        return (u[starts[k] : starts[k] + counts[j + 1]] for k in (j, j + 1))

    with pm.Model() as model:
        a, b = pm.Normal("a", 5, 2.5), pm.Normal("b", 0, 1, shape=4)
        s = pm.HalfNormal("s", 1, initval=0.4)
        f = pm.HalfNormal("f", 20, shape=2, initval=np.array([3.0, 3.0]))
        g = pm.Uniform("g", 0, 1, shape=2)
        z = (rows["log_lvmi"].to_numpy() - a - pt.dot(rows[COVARIATES].to_numpy(), b)) / s
        u = pt.erfc(-z / np.sqrt(2)) / 2
        terms = [-0.5 * z**2 - pt.log(s), frank(*edge(u, 0), f[0]), frank(*edge(u, 3), f[1])]
        terms += [gumbel(*edge(1 - u, j), 1 / (1 - g[j - 1])) for j in (1, 2)]
        pm.Potential("loglik", sum(term.sum() for term in terms))
    compiled = nutpie.compile_pymc_model(model, jitter_rvs={f, g})
    began = time.perf_counter()
    cores = len(os.sched_getaffinity(0))
    trace = nutpie.sample(compiled, chains=4, cores=cores, seed=seed, progress_bar=False)
    seconds = time.perf_counter() - began
    draws = np.concatenate(
        [np.atleast_3d(trace.posterior[name].to_numpy()) for name in "absfg"], -1
    )
    return {"ess_rate": smallest_ess(draws) / seconds}
