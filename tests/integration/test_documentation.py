"""Run the examples that users will copy. The build of the manual runs the longer tutorials."""

import re
import runpy
from pathlib import Path

import pytest

import qiskit_hwlearn as hw

ROOT = Path(__file__).parents[2]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/[a-z]*/*.md"))]
WITH_EXAMPLES = [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))]


@pytest.mark.parametrize(
    "page",
    WITH_EXAMPLES,
    ids=lambda p: p.name,
)
def test_the_examples_of_a_page_run_and_show_something(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(EXAMPLE.findall(page.read_text("utf-8")))
    (tmp_path / "example.py").write_text(code, "utf-8")
    runpy.run_path("example.py", run_name="__main__")
    assert capsys.readouterr().out or "assert " in code


def test_the_quickstart_agrees_with_the_exact_energy():
    names = runpy.run_path(str(ROOT / "tutorials" / "quickstart.py"))
    assert abs(names["result"].evs - names["exact"]) < 4 * names["result"].stds < 0.2


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"auto(?:class|function|exception):: (\w+)", (ROOT / "docs/reference/api.rst").read_text()
    )
    assert set(listed) == set(hw.__all__) - {"__version__", "kernels"}


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_links_outside_the_manual_resolve(name):
    links = re.findall(r"\]\((?!https)([^)#]+)", (ROOT / name).read_text("utf-8"))
    assert [link for link in links if not (ROOT / link).exists()] == []
