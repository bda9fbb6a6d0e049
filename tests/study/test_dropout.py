from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_dvine as bd
from bayes_dvine.study.dropout import after_dropout


def run(subjects, replicates, **options):
    with ThreadPoolExecutor(1) as pool:
        return bd.study.dropout_study(subjects, replicates, seed=1, executor=pool, **options)


@pytest.mark.parametrize("slope", [0, 1])
def test_leaving_depends_on_the_last_seen_response_only(slope):
    rng = np.random.default_rng(1)
    subject, time = np.indices((40_000, 3)).reshape(2, -1)
    data = pd.DataFrame({"id": subject, "time": time, "y": rng.choice([-1, 1], len(time))})
    kept = after_dropout(data, slope, rng)
    assert kept["id"].nunique() == 40_000
    assert (kept.groupby("id").cumcount() == kept["time"]).all()
    rows = data.assign(left=~(data.index + 1).isin(kept.index), unseen=data["y"].shift(-1))
    rates = rows.loc[kept.index].query("time < 2").groupby(["y", "unseen"])["left"].mean()
    np.testing.assert_allclose(
        rates, expit(np.log(1 / 3) + slope * np.repeat([-1, 1], 2)), atol=0.015
    )


def test_only_the_two_stage_trend_is_biased_and_only_by_informative_dropout(tmp_path):
    table = run(3000, 2, directory=tmp_path)
    assert table.attrs == {"replicates": 2, "failures": {}}
    assert table.loc[("last measurement", "two-stage", "time"), "bias"] < -0.1
    assert table.loc[("last measurement", "two-stage", "time"), "coverage"] == 0
    sound = table.drop(("last measurement", "two-stage"))
    assert sound["bias"].abs().max() < 0.05

    fits = np.array([np.load(file)["fits"] for file in tmp_path.glob("*.npz")])
    errors = pd.DataFrame(fits[..., 0] - table["truth"].to_numpy())
    np.testing.assert_allclose(table["bias"], errors.mean())
    np.testing.assert_allclose(table["se_bias"], errors.sem())
    np.testing.assert_allclose(table["rmse"] ** 2, errors.var(ddof=0) + errors.mean() ** 2)


@pytest.mark.slow
def test_intervals_cover_wherever_the_method_is_consistent():
    coverage = run(200, 50).groupby(["dropout", "method"])["coverage"].mean()
    assert coverage.pop(("last measurement", "two-stage")) < 0.88
    assert coverage.between(0.91, 0.98).all()
