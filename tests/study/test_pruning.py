from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_dvine as bd
from bayes_dvine.study.pruning import PRUNING, prune


@pytest.fixture(scope="module")
def vines():
    rng = np.random.default_rng(1)
    return [bd.study.random_vine(4, rng) for _ in range(400)]


def test_random_vines_give_joes_uniform_correlation_matrices(vines):
    rho = {
        edge: np.sin(np.pi / 2 * np.array([vine.pairs[edge].tau for vine in vines]))
        for edge in vines[0].pairs
    }
    for (first, last), values in rho.items():
        a = (4 - (last - first) + 1) / 2
        assert stats.kstest(values, stats.beta(a, a, -1, 2).cdf).pvalue > 0.002
    # Under the uniform law every plain correlation, adjacent or not, is Beta(d / 2, d / 2).
    a, b = rho[1, 2], rho[2, 3]
    plain = a * b + rho[1, 3] * np.sqrt((1 - a**2) * (1 - b**2))
    assert stats.kstest(plain, stats.beta(2, 2, -1, 2).cdf).pvalue > 0.01


def test_every_family_and_rotation_is_drawn_equally(vines):
    pairs = [pair for vine in vines for pair in vine.pairs.values()]
    for sign in (1, -1):
        counts = Counter(pair.family for pair in pairs if sign * pair.tau > 0)
        assert len(counts) == 21 and stats.chisquare(list(counts.values())).pvalue > 0.005
    nu = [pair.parameters[1] for pair in pairs if pair.family == "student"]
    assert stats.kstest(nu, stats.uniform(3, 12).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("visits", "percent"), [(5, [100, 80, 60, 45]), (10, [100, 90, 80, 70, 60, 50, 45, 40, 35])]
)
def test_pruning_keeps_the_papers_share_of_each_visit(visits, percent):
    full = np.random.default_rng(1).normal(size=(100_000, visits))
    pruned = prune(full, np.array(PRUNING[visits]), np.random.default_rng(2))
    seen = ~np.isnan(pruned)
    np.testing.assert_allclose(100 * seen.mean(axis=0), [100, *percent], atol=0.5)
    assert (seen[:, 1:] <= seen[:, :-1]).all() and (pruned[seen] == full[seen]).all()


def test_the_table_summarises_the_replicates_on_disk(tmp_path):
    options = {"seed": 1, "lengths": [0.5, 0.5], "vine": ["gaussian", "clayton"]}
    table = bd.study.pruning_study(3, 300, 6, executor=1, directory=tmp_path, **options)
    assert table.index.tolist() == ["1,2", "2,3", "1,3", "mean"]
    assert table.attrs == {"replicates": 6, "failures": {}}
    # Every subject keeps two visits, so the first edge is fitted to the same pairs twice.
    np.testing.assert_allclose(table.loc["1,2"].drop("abs_tau"), 0, atol=1e-12)

    files = [dict(np.load(file)) for file in sorted(tmp_path.glob("*.npz"))]
    truth, full, pruned = (np.array([f[k] for f in files]) for k in ("truth", "full", "pruned"))
    assert np.abs(full - truth)[..., 0].mean() < 0.06
    for k, name in enumerate(["tau", "lambda_lower", "lambda_upper"]):
        deltas = pd.DataFrame(np.abs(pruned - full)[..., k])
        deltas["mean"] = deltas.mean(axis=1)
        assert deltas["mean"].mean() > 0
        np.testing.assert_allclose(table[f"delta_{name}"], deltas.mean())
        np.testing.assert_allclose(table[f"se_{name}"], deltas.sem())
    assert table.loc["mean", "abs_tau"] == pytest.approx(np.abs(full[..., 0]).mean())

    with ThreadPoolExecutor(2) as pool:
        again = bd.study.pruning_study(3, 300, 6, executor=pool, **options)
    pd.testing.assert_frame_equal(again, table)
    with pytest.raises(bd.SpecError, match="subjects is 300 there and 301 here"):
        bd.study.pruning_study(3, 301, 6, directory=tmp_path, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"visits": 7}, "pass lengths="),
        ({"visits": 1}, "visits must be"),
        ({"subjects": 10}, "subjects must be"),
        ({"replicates": 0}, "replicates must be"),
        ({"lengths": [0.5, 0.5]}, "the 4 probabilities"),
        ({"lengths": [0.5, 0.5, 0.5, -0.5]}, "lengths must be"),
        ({"lengths": [20, 20, 15, 45]}, "with sum 1"),
        ({"lengths": "all"}, "lengths must be"),
        ({"vine": "gumble"}, "gumbel"),
    ],
)
def test_bad_settings_are_refused_before_any_work(arguments, message):
    with pytest.raises(bd.SpecError, match=message):
        bd.study.pruning_study(**arguments)


@pytest.mark.slow
def test_a_short_run_agrees_with_the_paper():
    mean = bd.study.pruning_study(replicates=12, seed=1, executor=1).loc["mean"]
    assert mean["se_tau"] < 0.004
    assert abs(mean["delta_tau"] - 0.029) < 3 * mean["se_tau"]
    # Δλ depends on the second parameters, whose distributions are not the paper's. The manual
    # claims only that it is within 0.015 of the printed 0.039.
    for name in ("lambda_lower", "lambda_upper"):
        assert abs(mean[f"delta_{name}"] - 0.039) < 0.015 + 2 * mean[f"se_{name}"]
