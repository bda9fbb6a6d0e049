"""The code in the README and the manual runs, and warns of nothing but what it means to."""

import re
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import bayes_dvine as bd

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [p for p in sorted(ROOT.glob("docs/*.md")) if BLOCK.search(p.read_text(encoding="utf-8"))]


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES)],
    ids=lambda page: page.name,
)
def test_the_code_runs(page, tmp_path, monkeypatch, request):
    code = "\n".join(BLOCK.findall(page.read_text(encoding="utf-8")))
    if "heart_valve()" in code:
        request.getfixturevalue("heart")
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        warnings.simplefilter("ignore", DeprecationWarning)  # as Python does outside tests
        exec(compile(code, page.name, "exec"), {"__name__": "example"})
    plt.close("all")
    assert not [w.message for w in caught if w.category not in (bd.DataWarning, bd.FitWarning)]
