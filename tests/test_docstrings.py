"""Every public name documents its parameters, and the examples in docstrings run."""

import doctest
import inspect
import re

import pytest

import pyxspde as xs
import pyxspde.complexity
import pyxspde.phase
import pyxspde.quantum
import pyxspde.testing

PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in (xs, pyxspde.complexity, pyxspde.phase, pyxspde.quantum, pyxspde.testing)
    for name in module.__all__
    if inspect.isfunction(value := getattr(module, name))
    or (inspect.isclass(value) and not issubclass(value, Exception))
}


def section(value, title):
    """Return the text under a numpydoc heading, or "" if there is none."""
    pattern = rf"^{title}\n-+\n(.*?)(?=^[\w ]+\n-+$|\Z)"
    found = re.search(pattern, inspect.getdoc(value) or "", re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_described(name):
    value = PUBLIC[name]
    text = section(value, "Parameters") + section(value, "Attributes")
    headings = re.findall(r"^(\S[^:\n]*?)(?: :.*)?\n +\S", text, re.MULTILINE)
    described = {word for heading in headings for word in re.findall(r"\w+", heading)}
    assert set(inspect.signature(value).parameters) - described == set()
    assert inspect.isclass(value) or section(value, "Returns")


@pytest.mark.parametrize("value", [xs.Problem, xs.simulate, xs.solve, xs.Method])
def test_examples_run(value):
    examples = doctest.DocTestParser().get_doctest(value.__doc__, {}, value.__name__, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(examples)
    assert outcome.attempted and not outcome.failed
