import pytest

import bayes_dvine as bd
from bayes_dvine.copulas.registry import FAMILIES
from tests.simulation import long_table, oracle_pair

pytestmark = pytest.mark.slow

TYPICAL = {
    "gaussian": [-0.7],
    "student": [0.7, 4],
    "clayton": [2],
    "gumbel_180": [2],
    "frank": [5.7],
    "joe_90": [2.8],
    "bb1": [0.8, 1.4],
    "bb6_180": [1.7, 1.4],
    "bb7": [1.2, 5],
    "bb8_270": [4, 0.8],
    "tawn1": [2.6, 0.75],
    "tawn2_90": [3, 0.5],
}
# Weak dependence, or a simpler family's data, leaves the second parameter nearly open.
BARELY_IDENTIFIED = [
    ("student", "gaussian", [0.15]),
    ("bb1", "clayton", [2]),
    ("bb6", "bb6", [1.1, 1.05]),
    ("bb7", "joe", [2.8]),
    ("bb8", "frank", [5.7]),
    ("tawn1", "tawn1", [1.15, 0.55]),
]


def test_every_family_is_tried():
    assert {name.partition("_")[0] for name in TYPICAL} == set(FAMILIES) - {"independence"}


@pytest.mark.parametrize(
    ("fitted", "true", "parameters"), [(n, n, p) for n, p in TYPICAL.items()] + BARELY_IDENTIFIED
)
def test_nuts_recovers_tau_without_divergences(fitted, true, parameters):
    table = long_table({(1, 2): (true, parameters)}, dim=2, n=500, seed=1, ragged=False)
    fit = bd.DVineModel("y ~ x", table, subject="id", time="t", vine=fitted).fit(
        seed=1, progress=False
    )
    tau = fit.idata.posterior["tau"].to_numpy()
    assert abs(tau.mean() - oracle_pair(true, parameters).tau) < 3 * tau.std() < 0.1
    assert not fit.idata.sample_stats["diverging"].any()
    assert fit.summary()["r_hat"].max() <= 1.01
