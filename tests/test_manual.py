"""The code samples of each page run, one after the other."""

import re
from pathlib import Path

import pytest
from support import optimum, wishes

from pyomo_share.solving.methods import METHODS

ROOT = Path(__file__).parents[1]
SAMPLES = {
    page.name: samples
    for page in [ROOT / "README.md", *sorted((ROOT / "doc").glob("*.md"))]
    if (samples := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", SAMPLES)
def test_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(SAMPLES[page]), page, "exec"), {"__name__": "__main__"})


def test_the_sample_method_finds_the_optimum(monkeypatch):
    exec(SAMPLES["architecture.md"][0], names := {})
    monkeypatch.setitem(METHODS, "ascent", names["ASCENT"])
    assert optimum(wishes(), method="ascent").objective == pytest.approx(28, rel=1e-4)
