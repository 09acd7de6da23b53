"""Show the docstrings of attributes in ``help()``.

Editors read the string under an attribute from the source, but Python discards it.
"""

import ast
import inspect
import itertools
import sys
import textwrap
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)


def lists_attributes(cls: _Class) -> _Class:
    """Put a numpydoc entry for each documented attribute at ``{attributes}`` in the docstring.

    Where Python runs without sources, the list is empty.
    """
    if cls.__doc__:
        cls.__doc__ = inspect.cleandoc(cls.__doc__).replace("{attributes}", _entries(cls))
    return cls


def _entries(cls: type) -> str:
    try:
        module = ast.parse(inspect.getsource(sys.modules[cls.__module__]))
    except (OSError, TypeError):
        return ""
    classes = {node.name: node for node in module.body if isinstance(node, ast.ClassDef)}
    lines = []
    for pair in itertools.pairwise(classes[cls.__name__].body):
        match pair:
            case ast.AnnAssign() as attribute, ast.Expr(value=ast.Constant(value=str(text))):
                kind = ast.unparse(attribute.annotation).removesuffix(" | None")
                if isinstance(attribute.value, ast.Constant | ast.UnaryOp):
                    default = ast.unparse(attribute.value)
                    kind += ", optional" if default == "None" else f", default {default}"
                lines.append(f"{ast.unparse(attribute.target)} : {kind}")
                lines.append(textwrap.indent(inspect.cleandoc(text), "    "))
    return "\n".join(lines)
