from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import bayes_dvine as bd
from bayes_dvine.results.display import text_table
from tests.storage.cases import cohort, fitted

MARKUP = "<img src=x onerror=alert(1)>"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def marked_up_model(kind=bd.DVineModel, **options):
    """Markup as the name of every column, and in a category."""
    table = cohort().dropna()
    table["arm"] = table.arm.cat.rename_categories({"low": f"{MARKUP} $\\x$"})
    table = table.rename(columns=lambda name: name + MARKUP)
    formula = f"`y{MARKUP}` ~ `arm{MARKUP}`"
    return kind(formula, table, subject=f"id{MARKUP}", time=f"t{MARKUP}", **options)


def test_a_model_says_what_it_is_and_what_data_it_has():
    model = fitted("stationary").model
    for fact in (
        "y ~ x + arm",
        f"{cohort().y.count()} measurements of 70 subjects",
        "gamma (log link)",
        "scale ~ arm",
        "stationary=True",
    ):
        assert fact in repr(model)
        assert fact in Page(model._repr_html_()).text
    assert "ar1" in repr(fitted("reml").model)


@pytest.mark.parametrize(
    "name", ["splines", "margins_from", "nuts", "reml", "converted", "independent"]
)
def test_a_fit_shows_its_criteria_parameters_and_notes(name):
    fit = fitted(name)
    for text in (repr(fit), Page(fit._repr_html_()).text):
        for fact in (f"BIC {fit.bic:,.2f}", *fit.params.index, *fit.notes):
            assert fact in text


def test_a_fit_without_criteria_says_so():
    assert "no log-likelihood, AIC or BIC" in repr(fitted("imputed"))


def test_showing_a_two_stage_fit_does_not_wait_for_standard_errors():
    fit = marked_up_model(vine="frank").fit("sequential")
    fit._estimate.find_covariance = lambda: pytest.fail("It computed them.")
    assert "summary() adds standard errors" in repr(fit)


@pytest.mark.parametrize(("kind", "options"), [(bd.DVineModel, {"vine": "frank"}), (bd.LMM, {})])
def test_users_text_stays_text(kind, options):
    model = marked_up_model(kind, **options)
    fit = model.fit("mle")
    for shown in (model, fit, fit.summary()):
        page = Page(shown._repr_html_())
        assert "img" not in dict(page.tags)
        assert "<img" in page.text


def test_estimates_have_the_decimals_that_their_errors_need():
    table = pd.DataFrame(
        {
            "estimate": [1.23456, 0.000123456, 12345.678, 1.5e-12, -1e-9],
            "se": [0.1, 2e-5, 321, 2e-13, np.nan],
        },
        index=list("abcde"),
    )
    assert [line.split()[1:] for line in text_table(table).splitlines()[1:]] == [
        ["1.235", "0.100"],
        ["0.000123", "0.000020"],
        ["12346", "321"],
        ["1.500e-12", "2.000e-13"],
        ["-1.000e-09"],
    ]


def test_a_stationary_fit_shows_one_edge_per_tree():
    vine = bd.Vine("frank", stationary=True, truncation=2)
    cohort = bd.datasets.simulated_cohort()
    fit = bd.DVineModel("log_lvmi ~ 1", cohort, subject="num", time="time", vine=vine).fit("mle")
    assert sum(" frank " in line for line in repr(fit).splitlines()) == 2
