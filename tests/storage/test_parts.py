import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pandas.testing import assert_frame_equal

from bayes_dvine.storage import netcdf
from bayes_dvine.storage.priors import DISTRIBUTIONS, pack_prior, unpack_prior
from bayes_dvine.storage.tables import pack_table, unpack_table

TABLE = pd.DataFrame(
    {
        "a/b": [0.1, np.nan, -np.inf],
        "": [2**60 + 1, -1, 0],
        "flag": [True, False, True],
        "text": ["", "007", "né"],
        "date": pd.to_datetime(["2024-02-29 01:02:03.000000004", None, "1900-01-01 00:00:00.0"]),
        "wait": pd.to_timedelta([1, None, -3], unit="D"),
        "dose": pd.Categorical(["low", None, "high"], ["none", "low", "high"], ordered=True),
        "site": pd.Categorical([10, 2, 10], [10, 2]),
    }
)


@pytest.mark.parametrize("index", [[], ["text"], ["dose", "date"], ["a/b"]])
def test_a_table_comes_back_with_its_dtypes_and_index(index, tmp_path):
    table = TABLE.set_index(index, drop=False) if index else TABLE
    netcdf.write({netcdf.HOME: pack_table(table)}, tmp_path / "a.nc")
    back = unpack_table(netcdf.read(tmp_path / "a.nc")[netcdf.HOME])
    assert_frame_equal(back, table, check_exact=True)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_prior_is_stored_by_the_arguments_that_made_it(name):
    numbers = {"lower": 0.25, "c": 0.5, "upper": 4.0, "mu": 0.75, "sigma": 1.5, "alpha": 3.0}
    roles = [role.removeprefix("1/") for role in DISTRIBUTIONS[name] if role != "0"]
    arguments = {role: numbers.get(role, 2.0 + 6 * k) for k, role in enumerate(roles)}
    record = pack_prior(getattr(pm, name).dist(**arguments))
    assert record == {"distribution": name, "arguments": arguments}
    assert pack_prior(unpack_prior(json.loads(json.dumps(record)))) == record


def test_other_spellings_of_a_prior_and_truncation():
    assert pack_prior(pm.Normal.dist(1, tau=4))["arguments"] == {"mu": 1, "sigma": 0.5}
    assert pack_prior(pm.Exponential.dist(lam=4))["arguments"] == {"scale": 0.25}
    assert pack_prior(pm.TruncatedNormal.dist(0, 1, upper=2))["arguments"] == {
        "mu": 0,
        "sigma": 1,
        "upper": 2,
    }
    record = pack_prior(pm.Truncated.dist(pm.Cauchy.dist(1, 2), lower=0))
    assert record == {
        "distribution": "Cauchy",
        "arguments": {"alpha": 1, "beta": 2},
        "truncated": [0, None],
    }
    assert pack_prior(unpack_prior(record)) == record


def test_only_listed_distributions_are_stored_or_built():
    assert pack_prior(pm.Mixture.dist([0.5, 0.5], pm.Normal.dist([0, 1]))) is None
    with pytest.raises(KeyError):
        unpack_prior({"distribution": "CustomDist", "arguments": {}})
