"""xSPDE's lattice helpers as pyxspde's, with keywords and 0-based indices."""

from pyxspde.matlab.bridge.lattice import HELPERS, option_names
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate.code import Code
from pyxspde.matlab.translate.scope import FunctionScope
from pyxspde.matlab.translate.slicing import zero_based


def lattice_call(
    spelling: str, nodes: list[s.SyntaxNode], codes: list[Code], scope: FunctionScope
) -> Code | None:
    name, version = HELPERS[spelling], scope.program.version
    engine = codes[-1].type if len(codes) > 1 else None
    names = option_names(name, len(codes) - 2, version)
    model = engine.names.get("field") if isinstance(engine, t.Engine) else None
    if names is None or not isinstance(model, t.Numeric) or not model.shape:
        return None
    array = c.with_first_axis(codes[0])
    type_ = array.numeric
    if type_ is None or len(type_.shape or ()) != len(model.shape) or type_.kind == "bool":
        return None
    options = [
        _option(*entry, len(model.shape) - 1)
        for entry in zip(names, nodes[1:], codes[1:], strict=False)
    ]
    if None in options:
        return None
    shape = list(type_.shape or ())
    if name in ("Int", "Ave"):
        shape[1:-1] = [None if names else 1] * (len(shape) - 2)
    else:
        shape[1:-1] = [
            n if n == m else None for n, m in zip(shape[1:-1], model.shape[1:-1], strict=True)
        ]
        shape[0] = None if "components" in names else shape[0]
    if version.is_flat and len(shape) > 2:
        shape[1:] = model.shape[1:]
    sign = min(type_.sign, t.NOT_NEGATIVE) if name in ("Int", "Ave") else t.ANY_SIGN
    kind = "complex" if name == "DS" else type_.kind
    result = t.Numeric(tuple(shape), kind, sign, flat=version.is_flat and len(shape) > 2)
    return Code(c.call(f"xs.{name}", array, codes[-1], *filter(None, options)), result)


def _option(name: str, node: s.SyntaxNode, code: Code, dimensions: int) -> str | None:
    type_ = code.numeric
    if type_ is None:
        return None
    if name in ("dx", "flags", "bounds"):
        if type_.shape != ((dimensions, 2) if name == "bounds" else (1, dimensions)):
            return None
        is_literal = isinstance(node, s.MatrixLiteral) and code.text.startswith("np.array([")
        text = code.text.removeprefix("np.array(")[:-1].removesuffix(", float")
        return (
            f"{name}={text if is_literal else code.text}"
            if name == "bounds" or type_.is_row
            else None
        )
    if name == "order":
        return f"order={code.text}" if type_.kind == "int" else None
    if name == "components" and isinstance(node, s.MatrixLiteral) and len(node.rows) == 1:
        numbers = [item.value for item in node.rows[0] if isinstance(item, s.Number)]
        is_literal = len(numbers) == len(node.rows[0]) and all(isinstance(n, int) for n in numbers)
        return f"components={[n - 1 for n in numbers]}" if is_literal else None
    index = zero_based(node, code)
    return index and (f"components=[{index}]" if name == "components" else f"{name}={index}")
