"""From tree-sitter's concrete tree to the syntax tree."""

import functools
import math
import re
from pathlib import Path

import tree_sitter

from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.reading.precedence import group
from pyxspde.matlab.reading.preprocess import END, MAX_NESTING, preprocess
from pyxspde.matlab.reading.source import ScriptError, read_text

try:
    from tree_sitter_matlab import language as _grammar
except ImportError:  # It has no wheel for Intel Macs, where the same grammar comes in a bundle.
    from tree_sitter_language_pack import get_binding

    _grammar = functools.partial(get_binding, "matlab")

# Far beyond a script written by hand. They bound the depth of recursion and the time to translate.
MAX_OPERATORS = 1000
MAX_STATEMENTS = 10_000

Concrete = tree_sitter.Node
_OPERATIONS = {
    *("binary_operator", "boolean_operator", "comparison_operator", "not_operator"),
    *("postfix_operator", "range", "unary_operator", "_expression"),
}
# A longer matrix of plain numbers is data, and is read at once without a node for each entry.
_SMALLEST_TABLE_BYTES = 2000
_ASIDES = ("comment", "line_continuation")


def parse_file(path: Path) -> list[s.FunctionDefinition]:
    """Return a file's functions. The first is the main one, or the body of a plain script."""
    return parse_text(read_text(path), path)


def parse_text(text: str, path: Path) -> list[s.FunctionDefinition]:
    parser = tree_sitter.Parser(tree_sitter.Language(_grammar()))
    tree = parser.parse(preprocess(text, path).encode())
    return _Reader(path, text.split("\n")).file(tree.root_node)


def _text(node: Concrete) -> str:
    return (node.text or b"").decode()


def _line(node: Concrete) -> int:
    return node.start_point[0] + 1


def _parts(node: Concrete) -> list[Concrete]:
    return [child for child in node.named_children if child.type not in _ASIDES]


def _part(node: Concrete, kind: str) -> Concrete | None:
    return next((child for child in node.children if child.type == kind), None)


def _comment_lines(node: Concrete) -> list[str]:
    lines = (line.strip() for line in _text(node).split("\n"))
    return [line.lstrip("%").strip() for line in lines if line]


class _Reader:
    def __init__(self, path: Path, lines: list[str]) -> None:
        self.path = path
        self.lines = lines
        self.depth = self.statements = 0
        self.functions: list[s.FunctionDefinition] = []

    def refuse(self, node: Concrete, message: str) -> ScriptError:
        return ScriptError(self.path, _line(node), message)

    def file(self, root: Concrete) -> list[s.FunctionDefinition]:
        if root.has_error:
            raise self.syntax_error(root)
        body = self.block(root.children)
        if self.functions and all(isinstance(statement, s.Comment) for statement in body):
            main = self.functions[0]
            main.body[:0] = [comment for comment in body if comment.line < main.line]
            return self.functions
        script = s.FunctionDefinition(
            self.path.stem, [], [], body, self.path, is_script=True, line=1
        )
        return [script, *self.functions]

    def syntax_error(self, node: Concrete) -> ScriptError:
        while faulty := next((child for child in node.children if child.has_error), None):
            node = faulty
        line = min(_line(node), len(self.lines))
        shown = self.lines[line - 1].strip()[:80]
        return ScriptError(
            self.path,
            line,
            f"syntax error at or after {shown!r}. Check brackets, quotes and that each block has "
            "its end. What only Octave allows (!=, +=, # comments) must be written as in MATLAB.",
        )

    def nest(self, node: Concrete) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.refuse(node, f"nesting is over the limit of {MAX_NESTING} levels.")

    # Statements

    def block(self, nodes: list[Concrete]) -> list[s.Statement]:
        body: list[s.Statement] = []
        last_row = -1
        for place, node in enumerate(nodes):
            if node.type == "comment":
                lines = _comment_lines(node)
                if body and node.start_point[0] == last_row:
                    body[-1].comment = f"{body[-1].comment} {lines.pop(0)}".strip()
                body += [s.Comment(comment=line, line=_line(node)) for line in lines]
            elif node.type == "block":
                body += self.block(node.children)
            elif node.type == "function_definition":
                self.functions.append(self.function(node))
            elif node.is_named and node.type != "line_continuation":
                after = next((n for n in nodes[place + 1 : place + 4] if not n.is_named), None)
                self.statements += 1
                if self.statements > MAX_STATEMENTS:
                    raise self.refuse(
                        node, f"the file is over the limit of {MAX_STATEMENTS:,} statements."
                    )
                self.nest(node)
                statement = self.statement(node, shown=after is None or after.type != ";")
                self.depth -= 1
                statement.line = _line(node)
                if isinstance(statement, s.Assign | s.Evaluate):
                    statement.comment = self.inner_comments(node)
                body.append(statement)
                last_row = node.end_point[0]
        return body

    def body(self, node: Concrete) -> list[s.Statement]:
        return self.block([child for child in node.children if child.type in ("block", "comment")])

    def inner_comments(self, node: Concrete) -> str:
        found, pending = [], [node] if node.end_point[0] > node.start_point[0] else []
        while pending:
            current = pending.pop()
            if current.type in _ASIDES:
                found.append(_text(current).strip().lstrip(".% \t"))
            pending.extend(reversed(current.children))
        return "; ".join(filter(None, found))

    def function(self, node: Concrete) -> s.FunctionDefinition:
        self.nest(node)
        outer, self.functions = self.functions, []
        outputs, inputs = _part(node, "function_output"), _part(node, "function_arguments")
        name = node.child_by_field_name("name")
        defaults = [
            default
            for child in node.children
            if child.type == "arguments_statement"
            for default in self.defaults(child, self.names(inputs))
        ]
        kinds = ("block", "comment", "function_definition")
        body = self.block([child for child in node.children if child.type in kinds])
        nested, self.functions = self.functions, outer
        self.depth -= 1
        return s.FunctionDefinition(
            _text(name or node),
            self.names(inputs),
            self.names(outputs),
            defaults + body,
            self.path,
            nested,
            line=_line(node),
        )

    def names(self, node: Concrete | None) -> list[str]:
        if node is None:
            return []
        if node.type in ("identifier", "ignored_argument"):
            return [_text(node)]
        return [name for part in _parts(node) for name in self.names(part)]

    def defaults(self, block: Concrete, parameters: list[str]) -> list[s.Statement]:
        """Turn the defaults of an ``arguments`` block into ``if nargin < n`` statements."""
        found: list[s.Statement] = []
        for entry in _parts(block):
            name, line = _text(entry.children[0]), _line(entry)
            if entry.type != "property" or name not in parameters:
                raise self.refuse(
                    entry, "only positional arguments can be declared. Pass options in a struct."
                )
            if default := _part(entry, "default_value"):
                count = s.Number(parameters.index(name) + 1)
                assign = s.Assign([s.Name(name)], self.expression(_parts(default)[0]), line=line)
                test = s.Binary("<", s.Name("nargin"), count)
                found.append(s.If([s.Branch(test, [assign], line=line)], line=line))
        return found

    def statement(self, node: Concrete, *, shown: bool) -> s.Statement:
        parts = _parts(node)
        match node.type:
            case "assignment":
                several = parts[0].type == "multioutput_variable"
                targets = [
                    None if target.type == "ignored_argument" else self.expression(target)
                    for target in (_parts(parts[0]) if several else parts[:1])
                ]
                if any(target and not s.root_name(target) for target in targets):
                    raise self.refuse(node, "the left side of = must be a variable.")
                return s.Assign(targets, self.expression(parts[1]), shown)
            case "command":
                return s.Evaluate(self.command(node), shown)
            case "if_statement":
                arms = [node, *(part for part in parts if part.type.endswith("_clause"))]
                return s.If([self.branch(arm) for arm in arms])
            case "switch_statement":
                return s.Switch(self.expression(parts[0]), [self.branch(arm) for arm in parts[1:]])
            case "for_statement":
                variable, values = _parts(parts[0])
                return s.For(_text(variable), self.expression(values), self.body(node))
            case "while_statement":
                return s.While(self.expression(parts[0]), self.body(node))
            case "try_statement":
                catch = _part(node, "catch_clause")
                caught = _part(catch, "identifier") if catch else None
                handler = self.body(catch) if catch else []
                return s.Try(self.body(node), _text(caught) if caught else None, handler)
            case "break_statement" | "continue_statement" | "return_statement":
                return s.ControlTransfer(node.type.removesuffix("_statement"))
            case "global_operator" | "persistent_operator":
                return s.Declare(node.type.removesuffix("_operator"), self.names(node))
        return s.Evaluate(self.expression(node), shown)

    def branch(self, node: Concrete) -> s.Branch:
        tested = node.type not in ("else_clause", "otherwise_clause")
        test = self.expression(_parts(node)[0]) if tested else None
        return s.Branch(test, self.body(node), line=_line(node))

    def command(self, node: Concrete) -> s.SyntaxNode:
        name, *words = (_text(part) for part in _parts(node))
        line = _line(node)
        if words and re.match(r"[-+*/^|&!]=|\+\+|--$", words[0]):
            raise self.syntax_error(node)
        first, *fields = name.split(".")
        callee: s.SyntaxNode = s.Name(first, line=line)
        for field in fields:
            callee = s.Field(callee, field, line=line)
        if not words:
            return callee
        return s.Index(callee, [s.Text(word.strip("'\""), line=line) for word in words], line=line)

    # Expressions

    def expression(self, node: Concrete) -> s.SyntaxNode:
        self.nest(node)
        result = self.operations(node) if node.type in _OPERATIONS else self.operand(node)
        self.depth -= 1
        result.line = _line(node)
        return result

    def operations(self, node: Concrete) -> s.SyntaxNode:
        tokens: list[s.SyntaxNode | str] = []
        pending = [node]
        while pending:
            current = pending.pop()
            if current.type in _OPERATIONS:
                pending.extend(reversed(current.children))
            elif not current.is_named:
                tokens.append(current.type)
            elif current.type not in _ASIDES:
                tokens.append(self.expression(current))
            if len(tokens) > 2 * MAX_OPERATORS:
                raise self.refuse(
                    node, f"an expression is over the limit of {MAX_OPERATORS} operators. Split it."
                )
        return group(tokens)

    def operand(self, node: Concrete, base: s.SyntaxNode | None = None) -> s.SyntaxNode:
        """Read one operand. ``base`` is what stood before the dot, if this follows one."""
        parts, line = _parts(node), _line(node)
        match node.type:
            case "identifier" if base:
                return s.Field(base, _text(node), line=line)
            case "identifier" if _text(node) == END:
                return s.End()
            case "identifier":
                return s.Name(_text(node), line=line)
            case "indirect_access" if base:
                return s.Field(base, self.expression(parts[0]), line=line)
            case "field_expression":
                for part in parts:
                    self.nest(part)
                    base = self.operand(part, base)
                self.depth -= len(parts)
                assert base is not None
                return base
            case "function_call" if not _part(node, "@"):
                self.nest(node)
                callee = self.operand(parts[0], base)
                self.depth -= 1
                given = _part(node, "arguments")
                arguments = [self.expression(part) for part in _parts(given)] if given else []
                return s.Index(callee, arguments, bool(_part(node, "{")), line=line)
            case "number":
                return s.Number(_number(_text(node)))
            case "string":
                quote = _text(node)[0]
                return s.Text(_text(node)[1:-1].replace(2 * quote, quote), quote == '"')
            case "parenthesis":
                return self.expression(parts[0])
            case "matrix" if table := _table(node):
                return table
            case "matrix" | "cell":
                rows = [[self.expression(item) for item in _parts(row)] for row in parts]
                return s.MatrixLiteral([row for row in rows if row], node.type == "cell")
            case "spread_operator":
                return s.Colon()
            case "end_keyword":
                return s.End()
            case "handle_operator":
                return s.Handle(".".join(_text(part) for part in parts))
            case "lambda":
                return s.Lambda(self.names(_part(node, "arguments")), self.expression(parts[-1]))
        raise self.refuse(
            node,
            f"{node.type.replace('_', ' ')} is not supported. Use plain functions and structs.",
        )


def _table(matrix: Concrete) -> s.NumberTable | None:
    if matrix.end_byte - matrix.start_byte < _SMALLEST_TABLE_BYTES:
        return None
    try:
        rows = [[_text(item) for item in _parts(row)] for row in _parts(matrix)]
        numbers = tuple(tuple(map(float, row)) for row in rows if row)
    except ValueError:
        return None
    is_finite = all(math.isfinite(number) for row in numbers for number in row)
    return s.NumberTable(numbers) if is_finite and len(set(map(len, numbers))) == 1 else None


def _number(text: str) -> int | float | complex:
    text = text.lower()
    if text.startswith(("0x", "0b")):
        return int(re.sub(r"[us]\d+$", "", text), 0)
    if text.endswith(("i", "j")):
        return complex(0, float(text[:-1].replace("d", "e")))
    value = float(text.replace("d", "e"))
    return int(value) if text.isdigit() and value < 2**53 else value
