"""Rules for the source that the import contracts cannot state."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import pytest

import pyxspde

ROOT = Path(pyxspde.__file__).parent


@pytest.fixture(scope="module")
def modules():
    """The syntax nodes of each module, by its dotted name."""
    return {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        for path in sorted(ROOT.rglob("*.py"))
    }


def test_no_two_classes_share_a_name(modules):
    homes = defaultdict(list)
    for module, nodes in modules.items():
        for node in nodes:
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(module)
    # pyxspde.matlab.Cell is MATLAB's own word, and ported scripts use it.
    homes["Cell"].remove("pyxspde.matlab.runtime.values")
    assert {name: found for name, found in homes.items() if len(found) > 1} == {}


@pytest.mark.parametrize("package", ["pyxspde.results", "pyxspde.matlab.translate"])
def test_no_import_circle_hides_in_annotations(modules, package):
    """The contracts pass over imports under TYPE_CHECKING."""

    def imported(nodes):
        for node in nodes:
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    submodule = f"{node.module}.{alias.name}"
                    yield submodule if submodule in modules else node.module

    imports = {m: set(imported(nodes)) for m, nodes in modules.items() if m.startswith(package)}
    assert len(imports) > 10
    graphlib.TopologicalSorter(imports).prepare()  # Raises CycleError, which lists the circle.
