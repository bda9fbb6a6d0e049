"""However a table comes, and however it is ordered, labelled or scaled, it has one fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose

import bayes_dvine as bd
from tests.data import support
from tests.data.files.test_read import TEXTS, WRITERS, csv
from tests.data.test_columns import FRAMES
from tests.storage import cases

pytestmark = pytest.mark.filterwarnings("ignore::bayes_dvine.DataWarning")


def fit_of(data):
    # Only together do the edges of these twelve subjects have more than ten pairs.
    vine = bd.Vine("gaussian", stationary=True, truncation=1)
    return bd.DVineModel(support.FORMULA, data, subject="id", time="t", vine=vine).fit("sequential")


@cache
def clean():
    return fit_of(support.cohort())


def assert_clean(data):
    fit = fit_of(data)
    assert list(fit.params.index) == list(clean().params.index)
    assert "tau[lag 1]" in fit.params
    assert_allclose([*fit.params, fit.bic], [*clean().params, clean().bic], rtol=1e-9)


def some_quick(names):
    """Tests of the panel cover every form quickly, so a sample of the fits will do there."""
    return [
        pytest.param(name, marks=[pytest.mark.slow] * bool(k % 6)) for k, name in enumerate(names)
    ]


@pytest.mark.parametrize("form", some_quick(FRAMES))
def test_every_form_of_frame(form):
    assert_clean(FRAMES[form](support.cohort().iloc[::-1]))


@pytest.mark.parametrize("form", some_quick([*TEXTS, "code page"]))
def test_every_form_of_text(form, tmp_path):
    content = TEXTS.get(form, csv().encode("cp1252"))
    (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    assert_clean(bd.read_table(tmp_path / "a.csv"))


@pytest.mark.parametrize("name", some_quick([*WRITERS, "a.rds"]))
def test_every_format(name, tmp_path):
    write = WRITERS.get(
        name, lambda table, path: rdata.write_rds(path, table.astype({"arm": "category"}))
    )
    write(support.cohort(), tmp_path / name)
    assert_clean(bd.read_table(tmp_path / name))


MODELS = {
    "selected": lambda data: bd.DVineModel("y ~ x + arm + t", data, **cases.LAYOUT).fit("mle"),
    "mode": lambda data: bd.DVineModel(
        "y ~ x + arm + t", data, **cases.LAYOUT, vine=bd.Vine("frank", stationary=True, tau="~ gap")
    ).fit("map"),
    "mixed": lambda data: bd.LMM("y ~ x + arm + t", data, **cases.LAYOUT, errors="ar1").fit("reml"),
}


@cache
def original(kind):
    return MODELS[kind](cases.cohort())


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("seed", some_quick(range(4)))
def test_row_order_subject_labels_and_units_do_not_change_the_fit(kind, seed):
    rng, table, expected = np.random.default_rng(seed), cases.cohort(), original(kind)
    unit = dict(zip("yxt", 10.0 ** rng.uniform(-5, 5, 3), strict=True))
    origin = dict(zip("yxt", rng.normal(0, 100, 3), strict=True))

    def converted(rows):
        return rows.assign(**{name: unit[name] * (rows[name] + origin[name]) for name in unit})

    labels = rng.permutation(10**4)[pd.factorize(table.id)[0]]
    changed = converted(table).assign(id=[f"p{x}" for x in labels] if seed % 2 else labels)
    fit = MODELS[kind](changed.sample(frac=1, random_state=seed))

    assert list(fit.edges.family) == list(expected.edges.family)
    assert_allclose(fit.edges.tau, expected.edges.tau, atol=1e-5)
    assert fit.bic - 2 * table.y.count() * np.log(unit["y"]) == pytest.approx(
        expected.bic, abs=1e-5
    )
    for name in "xt":
        slope, its_own = (
            each.summary().loc[name, ["estimate", "se"]].astype(float) for each in (fit, expected)
        )
        assert_allclose(slope * unit[name] / unit["y"], its_own, atol=1e-3 * its_own["se"])
    quantiles = fit.predict_quantiles(converted(cases.new_rows())) / unit["y"] - origin["y"]
    assert_allclose(quantiles, expected.predict_quantiles(cases.new_rows()), atol=1e-4)
