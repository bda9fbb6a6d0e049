import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

import bayes_dvine as bd
from bayes_dvine import compat
from bayes_dvine.inference import optimise
from tests.storage.cases import CASES, LAYOUT, cohort, fitted, new_rows, predictions, vine

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayes_dvine.DataWarning", "ignore::bayes_dvine.FitWarning"
)
QUICK = (
    "splines",
    "nuts",
    "imputed",
    "margins_from",
    "independent",
    "stationary",
    "reml",
    "converted",
)


def again(fit, folder, **options):
    fit.save(folder / "fit.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return bd.load(folder / "fit.nc", **options)


def outcome(fit, name):
    try:
        value = getattr(fit, name)
    except (bd.SpecError, AttributeError) as error:
        return str(error)
    return value.to_dict("list") if isinstance(value, pd.DataFrame) else value


def assert_identical(loaded, fit):
    assert (type(loaded), repr(loaded)) == (type(fit), repr(fit))
    assert_frame_equal(predictions(loaded), predictions(fit), check_exact=True)
    if hasattr(fit, "fits"):
        assert loaded.weights.equals(fit.weights)
        for name, member in fit.fits.items():
            assert_identical(loaded.fits[name], member)
        return
    assert_frame_equal(loaded.summary(), fit.summary(), check_exact=True)
    for name in ("edges", "selection", "loglik", "restricted_loglik", "bic", "notes", "converged"):
        np.testing.assert_equal(outcome(loaded, name), outcome(fit, name), name)


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)
def test_every_kind_of_fit_comes_back_identical(name, tmp_path):
    assert_identical(again(fitted(name), tmp_path), fitted(name))


@pytest.mark.slow
def test_a_new_process_gives_the_same_without_pymc(tmp_path):
    fit = fitted("splines")
    fit.save(tmp_path / "fit.nc")
    new_rows().to_pickle(tmp_path / "rows")
    code = """
import sys, pandas as pd, bayes_dvine as bd
fit = bd.load("fit.nc")
pd.to_pickle([fit.summary(), fit.predict_quantiles(pd.read_pickle("rows"), [0.1, 0.5, 0.9])], "out")
fit.save("copy.nc")
assert not {"pymc", "arviz"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    summary, quantiles = pickle.loads((tmp_path / "out").read_bytes())
    assert_frame_equal(summary, fit.summary(), check_exact=True)
    assert_frame_equal(quantiles, predictions(fit), check_exact=True)
    assert_identical(bd.load(tmp_path / "copy.nc"), fit)


def test_loading_fits_nothing(tmp_path, monkeypatch):
    fit = fitted("nuts")
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(optimise.Coordinates, "__init__", lambda *_: pytest.fail("It optimised."))
    assert_identical(bd.load(tmp_path / "fit.nc"), fit)


def test_an_interrupted_fit_still_says_so(tmp_path):
    whole = fitted("nuts")
    fit = type(whole)(whole.model, whole._fitted, whole._sample._replace(interrupted=True))
    assert any("interrupted" in note for note in again(fit, tmp_path).notes)


def test_arviz_opens_the_file_by_itself(tmp_path):
    fit, arviz = fitted("nuts"), compat.import_arviz()
    loaded = again(fit, tmp_path)
    opened = arviz.from_netcdf(tmp_path / "fit.nc")
    for name in ("posterior", "sample_stats", "observed_data", "log_likelihood"):
        xr.testing.assert_equal(compat.group(opened, name), compat.group(fit.idata, name))
        xr.testing.assert_equal(compat.group(loaded.idata, name), compat.group(fit.idata, name))
    assert "tau[1,2]" in arviz.summary(opened).index
    fitted("splines").save(tmp_path / "point.nc")
    assert "bayes_dvine" in arviz.from_netcdf(tmp_path / "point.nc")


def test_a_loaded_model_fits_again_with_its_priors(tmp_path):
    loaded = again(fitted("nuts"), tmp_path)
    assert_frame_equal(loaded.model.fit("map").summary(), fitted("map").summary())


def test_dates_labelled_visits_and_the_index_survive(tmp_path):
    table = cohort()
    table = table.assign(
        week="week " + (table.t.astype(int) * 4).astype(str),
        t=pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(table.t * 28, unit="D"),
        flag=table.x > 0,
    )
    table = table.rename(columns={"x": "dose mg/l"}).sample(frac=1, random_state=1)
    table = table.set_index(["id", "week"])
    formula = "y ~ `dose mg/l` + flag + t"
    fit = bd.DVineModel(
        formula, table, **LAYOUT, visit="week", vine=bd.Vine("frank", truncation=np.int64(1))
    ).fit("mle")
    loaded = again(fit, tmp_path)
    assert_frame_equal(loaded.model._panel.table, fit.model._panel.table)
    assert loaded.model._panel.index.identical(table.index)
    assert_frame_equal(loaded.predict_quantiles(table), fit.predict_quantiles(table))


def test_the_file_holds_only_the_columns_in_use(tmp_path):
    table = cohort().assign(surname="Confidential")
    bd.DVineModel("y ~ x", table, **LAYOUT, vine="frank").fit("mle").save(tmp_path / "fit.nc")
    content = (tmp_path / "fit.nc").read_bytes()
    assert b"069" in content
    assert not any(text in content for text in (b"Confidential", b"surname", b"placebo"))


def test_constants_in_a_formula_are_stored(tmp_path):
    knots, shift, order = np.array([2.0, 3.0]), 3, ("low", "placebo", "high/é")
    formula = "y ~ bs(t, knots=knots) + I((x + shift) ** 2) + C(arm, levels=order)"
    fit = bd.DVineModel(formula, cohort(), **LAYOUT, vine="frank").fit("mle")
    del knots, shift, order
    assert_identical(again(fit, tmp_path), fit)


def test_a_function_in_a_formula_is_passed_again_and_checked(tmp_path):
    def bend(x):
        return np.tanh(x)

    fit = bd.DVineModel("y ~ bend(x)", cohort(), **LAYOUT, vine="frank").fit("mle")
    with pytest.raises(bd.SpecError, match=r"could run code.*trusted=True"):
        again(fit, tmp_path)
    with pytest.raises(bd.SpecError, match=r"load\(path, trusted=True, context=\{'bend': ...\}\)"):
        again(fit, tmp_path, trusted=True)
    with pytest.raises(bd.SpecError, match="context must be a dict"):
        again(fit, tmp_path, trusted=True, context=bend)
    with pytest.raises(bd.DataError, match=r"gave a log-likelihood of .* but now give"):
        again(fit, tmp_path, trusted=True, context={"bend": np.arctan})
    with pytest.raises(bd.DataError, match="had the design columns"):
        again(fit, tmp_path, trusted=True, context={"bend": lambda x: np.c_[x, x**2]})
    assert_identical(again(fit, tmp_path, trusted=True, context={"bend": bend}), fit)


@pytest.mark.slow
def test_a_margin_and_a_prior_of_ones_own_are_passed_again(tmp_path):
    margin = bd.Margin(lambda mu, sigma: pm.Logistic.dist(mu, sigma), scale="~ arm")
    priors = {"tau": pm.LogitNormal.dist(0, 1), "x": pm.Normal.dist(0, 1)}
    fit = vine(margin=margin, priors=priors, vine="frank").fit("mle")
    with pytest.raises(bd.SpecError, match=r"priors=\{'tau': ...\}, margin=...\)"):
        again(fit, tmp_path, margin=margin)
    with pytest.raises(bd.DataError, match="log-likelihood"):
        again(fit, tmp_path, margin="normal", priors=priors)
    assert_identical(again(fit, tmp_path, margin=margin.dist, priors=priors), fit)
