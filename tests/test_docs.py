"""The code in the README and the docs runs, and their links lead somewhere."""

import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pyxspde.testing
from pyxspde.problem.problem import PARAMETERS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(<!-- not run: .+ -->\n)?```python\n((?s:.*?))```")


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, match.start(2)) + match[2]
        for match in BLOCK.finditer(text)
        if not match[1]
    ]


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")
    assert len(namespace) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_index_lists_every_page():
    index = (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
    paths = [page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]]
    assert [path for path in paths if f"]({path})" not in index] == ["index.md"]


def test_the_reference_has_every_export():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES if "api" in page.stem)
    listed = set(re.findall(r"^\.\. auto\w+:: [\w.]*\.(\w+)", text, re.MULTILINE))
    assert {*pyxspde.__all__, *pyxspde.testing.__all__} - listed == {"__version__", "matlab"}


def test_every_parameter_is_documented():
    text = "".join(
        page.read_text(encoding="utf-8")
        for page in PAGES
        if page.name in ("parameters.md", "plotting.md")
    )
    assert [name for name in PARAMETERS if not re.search(f"`{name}[`(=]", text)] == []


def test_the_names_that_follow_a_run_exist():
    (page,) = (page for page in PAGES if page.name == "following-a-run.md")
    names = re.findall(r"`([\w.]+:[\w.]+)`", page.read_text(encoding="utf-8"))
    names.remove("module:function")
    assert len(names) > 30
    for name in names:
        pkgutil.resolve_name(f"pyxspde.{name}")


def anchors(page):
    """Return the fragments that GitHub makes of a page's headings."""
    text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.+)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_headings(page):
    links = re.findall(r"\]\(([\w./-]*)#([^)]+)\)", page.read_text(encoding="utf-8"))
    targets = [(page.parent / file if file else page, fragment) for file, fragment in links]
    assert [(file.name, part) for file, part in targets if part not in anchors(file)] == []
