"""The code samples of each page run, and the pages keep in step with the code."""

import ast
import re
import runpy
from pathlib import Path

import pytest
from support import optimum, wishes

from pyomo_share.results.log import COLUMNS
from pyomo_share.solving.methods import METHODS

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "doc").glob("*.md"))]
}
SAMPLES = {
    name: samples
    for name, text in PAGES.items()
    if (samples := re.findall(r"```python\n(.*?)```", text, re.DOTALL))
}


@pytest.mark.parametrize("page", SAMPLES)
def test_samples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(SAMPLES[page]), page, "exec"), {"__name__": "__main__"})


def test_the_sample_method_finds_the_optimum(monkeypatch):
    exec(SAMPLES["architecture.md"][0], names := {})
    monkeypatch.setitem(METHODS, "ascent", names["ASCENT"])
    assert optimum(wishes(), method="ascent").objective == pytest.approx(28, rel=1e-4)


def test_the_reference_is_that_of_the_code():
    written = runpy.run_path(str(ROOT / "doc" / "write_reference.py"))["reference"]()
    assert PAGES["reference.md"] == written, "Run: python doc/write_reference.py"


def explained(kind):
    """The first column of the table in results.md that has this heading."""
    table = re.search(rf"^\| {kind} \|.*?\n\n", PAGES["results.md"], re.DOTALL | re.MULTILINE)[0]
    return set(re.findall(r"^\| `(.+?)` \|", table, re.MULTILINE))


def strings(node):
    return {
        leaf.value
        for leaf in ast.walk(node)
        if isinstance(leaf, ast.Constant) and isinstance(leaf.value, str)
    }


def test_every_column_and_step_of_the_log_is_explained():
    assert explained("column") == {"round", "step", *COLUMNS}
    modules = [ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "pyomo_share").rglob("*.py")]
    steps = set(METHODS) - {"auto"}  # which runs the others
    for node in (node for module in modules for node in ast.walk(module)):
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in (
            "ask",
            "ask_free",
            "count_round",
        ):
            steps.update(
                *map(strings, node.args[node.func.attr != "count_round" :]), *map(strings, node.keywords)
            )
        elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]).endswith("step"):
            steps |= strings(node.value)
    assert steps - {""} <= explained("step") <= set().union(*map(strings, modules))


@pytest.mark.parametrize("page", PAGES)
def test_a_page_reads_well_on_a_code_host(page):
    text = re.sub(r"```(python|sh)\n.*?```", "", PAGES[page], flags=re.DOTALL)
    assert not re.findall(r"\[\]\(.*?\)|\{\{.*?\}\}|\{eval-rst\}", text)
    for target, anchor in re.findall(r"\]\((?:doc/)?([\w.]*\.md|)(#[\w-]+|)\)", text):
        headings = re.findall(r"^#+ (.*)", PAGES[target or page], re.MULTILINE)
        assert anchor in ["", *("#" + re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings)]
