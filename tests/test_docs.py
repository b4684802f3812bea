"""Run the code in the README and the manual, and follow their links."""

import re
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = sorted((ROOT / "tests" / "stored").glob("programs-*/*.txt"))
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    return re.findall(
        r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL
    )


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    np.random.seed(0)


@pytest.mark.parametrize("path", RELEASED, ids=lambda x: f"{x.parent.name}/{x.stem}")
def test_the_code_of_released_manuals_runs_unchanged(path):
    """Each file holds the blocks of one released page. Never edit one."""
    code = path.read_text(encoding="utf-8")
    if code in ("\n".join(blocks(page)) for page in PAGES):
        pytest.skip("It is still the page's code, which the next test runs.")
    exec(compile(code, path.name, "exec"), {"__name__": "manual"})


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_code_runs_and_passes_its_own_checks(page):
    names = {"__name__": "manual"}
    for number, code in enumerate(blocks(page), 1):
        exec(compile(code, f"{page.name}, block {number}", "exec"), names)


@each_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
