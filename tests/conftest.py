import os
from pathlib import Path

import pytest

import bayes_dvine as bd


@pytest.fixture(scope="session")
def heart():
    """The heart-valve data. Its licence keeps it out of the repository."""
    folder = os.environ.get("BAYES_DVINE_DATA")
    if not (folder and Path(folder, "heart.valve.rda").exists()):
        reason = "heart.valve.rda is not in the folder named by BAYES_DVINE_DATA"
        if os.environ.get("BAYES_DVINE_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return bd.datasets.heart_valve()


@pytest.fixture(scope="session")
def heart_model(heart):
    formula = "log_lvmi ~ size + sex + bsa + time"
    return bd.DVineModel(formula, heart, subject="num", time="time", max_visits=5)
