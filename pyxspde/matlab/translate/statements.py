"""Statements and the flow of control, following the variables' types through branches and loops."""

import re
from collections.abc import Callable

import attrs

from pyxspde.matlab.bridge.commands import COMMANDS
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate import code as c
from pyxspde.matlab.translate import types as t
from pyxspde.matlab.translate import unsupported
from pyxspde.matlab.translate.arithmetic import condition
from pyxspde.matlab.translate.assignments import assignment, store
from pyxspde.matlab.translate.calls import invoke
from pyxspde.matlab.translate.code import Code, CodeLine
from pyxspde.matlab.translate.literals import integer_range
from pyxspde.matlab.translate.plain_structs import Specify
from pyxspde.matlab.translate.scope import FunctionScope, Variables, helper, merge

# A type that is still growing after so many rounds of a loop is given up.
_MOST_ROUNDS = 6
# Python compiles at most 20 nested blocks.
_MOST_NESTED_LOOPS = 18


@attrs.define
class _LoopExits:
    broken: list[Variables] = attrs.Factory(list)
    continued: list[Variables] = attrs.Factory(list)


class Statements:
    """Translates the body of one function. ``leave`` writes what ``return`` does."""

    def __init__(self, scope: FunctionScope, leave: Callable[[int], list[CodeLine]]) -> None:
        self.scope = scope
        self.leave = leave
        self.has_left = False
        self.loops: list[_LoopExits] = []
        self.attempts: list[list[Variables]] = []

    def block(self, body: list[s.Statement]) -> list[CodeLine]:
        lines: list[CodeLine] = []
        for statement in body:
            self.scope.line = statement.line
            self.scope.translated.clear()
            if self.has_left and not isinstance(statement, s.Comment):
                continue
            written = getattr(self, "_" + type(statement).__name__.lower())(statement)
            if statement.comment:
                first = written[0] if written else CodeLine("", statement.line)
                written[:1] = [attrs.evolve(first, comment=statement.comment)]
            lines += written
            for states in self.attempts:
                states.append(dict(self.scope.variables))
        return lines

    def branch(
        self, body: list[s.Statement], start: Variables, line: int
    ) -> tuple[list[CodeLine], Variables | None]:
        self.scope.variables, self.has_left = dict(start), False
        lines = c.suite(self.block(body), line)
        return lines, None if self.has_left else self.scope.variables

    def arrive(self, *branches: Variables | None) -> None:
        merged = merge(*branches)
        self.has_left = merged is None
        self.scope.variables = merged or {}

    def _comment(self, node: s.Comment) -> list[CodeLine]:
        return []

    def _block(self, node: s.Block) -> list[CodeLine]:
        return self.block(node.body)

    def _specify(self, node: Specify) -> list[CodeLine]:
        return node.spec.lines(self.scope)

    def _assign(self, node: s.Assign) -> list[CodeLine]:
        return [] if self._only_draws(node) else assignment(node, self.scope)

    def _only_draws(self, node: s.Assign | s.Evaluate) -> bool:
        """Pass over a statement that works with a figure, unless it changes any other variable."""
        scope = self.scope

        def is_drawn(name: str) -> bool:
            return t.defined(scope.variables.get(name, t.UNKNOWN)) == t.DRAWN

        names = s.free_names(node)
        targets = s.assigned_names(node)
        unset = {n for n in names - set(targets) if not scope.has(n)}
        commands = {n for n in unset if not scope.program.find(n, scope.function.path)}
        figures = commands & unsupported.FIGURE_COMMANDS
        if not (figures or any(map(is_drawn, names))) or commands & {*COMMANDS, "hist"}:
            return False
        value_is_drawn = figures or any(map(is_drawn, s.free_names(node.value)))
        replaces = any(isinstance(x, s.Name) for x in getattr(node, "targets", ()))
        if (replaces and not value_is_drawn) or any(isinstance(x, s.Lambda) for x in s.walk(node)):
            return False
        if unset - commands or not all(is_drawn(n) or not scope.has(n) for n in targets):
            return False
        for name in sorted(figures):
            scope.program.skip(name, scope)
        scope.variables.update(dict.fromkeys(targets, t.DRAWN))
        return True

    def _declare(self, node: s.Declare) -> list[CodeLine]:
        scope, lines = self.scope, []
        owner = {"persistent": f"{scope.function.name}_", "nested": "main_"}.get(node.keyword, "")
        for name in node.names:
            spelling = scope.program.share(owner + name)
            if scope.has(name) and name not in scope.spellings:
                lines.append(CodeLine(f"{spelling} = {scope.stored(s.Name(name)).text}", node.line))
                t.escape(scope.variables[name])
            scope.spellings[name], scope.variables[name] = spelling, t.UNKNOWN
        return lines

    def _evaluate(self, node: s.Evaluate) -> list[CodeLine]:
        scope, name = self.scope, s.called_name(node.value)
        if name and not scope.has(name) and not scope.program.find(name, scope.function.path):
            if name in ("clear", "clearvars"):
                return self._clear(node)
            if unsupported.is_passed_over(node.value):
                scope.program.skip(name, scope)
                return []
        if self._only_draws(node):
            return []
        code = c.canonical(invoke(node.value, scope, 0)[0])
        is_variable = isinstance(node.value, s.Name) and scope.has(name)
        is_call = name is not None and not scope.has(name)
        self.has_left = (
            is_call and name == "error" and not self.attempts and _always_stops(node.value)
        )
        if node.shown and not (is_call and scope.program.prints_for_itself(name or "", scope)):
            label = c.quoted(name if is_variable and name else "ans")
            return [
                CodeLine(
                    c.call(
                        "ml.show",
                        label,
                        helper("outputs", [code], t.UNKNOWN, "1")
                        if is_call and code.type == t.UNKNOWN
                        else code,
                    ),
                    node.line,
                )
            ]
        is_bare = code.text.endswith(")") and code.precedence == c.ATOM
        return [CodeLine(code.text if is_bare else f"_ = {code.text}", node.line)]

    def _clear(self, node: s.Evaluate) -> list[CodeLine]:
        scope = self.scope
        words = [x.value if isinstance(x, s.Text) else "*" for x in s.arguments_of(node.value)]
        if words[:1] in (["-global"], ["global"], ["functions"], ["classes"], ["mex"]):
            return []
        if words[:1] == ["-except"]:
            words = [name for name in scope.variables if name not in words] or ["none"]
        if any(not word.isidentifier() for word in words):
            raise scope.refuse(node, "clear is supported with plain names. List the variables.")
        everything = not words or words[0] in ("all", "variables")
        lines = []
        for name in [n for n in scope.variables if scope.has(n) and (everything or n in words)]:
            if scope.spellings.pop(name, None) is None and not scope.keeps_layouts:
                lines.append(CodeLine(f"{scope.spelling(name)} = None", node.line))
            scope.variables[name] = t.UNDEFINED
            scope.stable.discard(name)
        return lines

    def _controltransfer(self, node: s.ControlTransfer) -> list[CodeLine]:
        self.has_left = True
        if node.keyword == "return":
            return self.leave(node.line) or [CodeLine("return", node.line)]
        if not self.loops:
            raise self.scope.refuse(node, f"{node.keyword} is outside a loop. Use return.")
        loop = self.loops[-1]
        (loop.broken if node.keyword == "break" else loop.continued).append(self.scope.variables)
        return [CodeLine(node.keyword, node.line)]

    def _if(self, node: s.If) -> list[CodeLine]:
        return self._choice(node.branches, lambda test: condition(test, self.scope).text)

    def _switch(self, node: s.Switch) -> list[CodeLine]:
        scope = self.scope
        subject, lines = scope.stored(node.subject), []
        if not re.fullmatch(r"[\w.]+(\[[\w -]+\])?", subject.text):
            lines.append(CodeLine(f"subject_{node.line} = {subject.text}", node.line))
            subject = Code(f"subject_{node.line}", subject.type)

        def matches(case: s.SyntaxNode) -> str:
            options = (
                case.rows[0]
                if isinstance(case, s.MatrixLiteral) and case.braces and len(case.rows) == 1
                else [case]
            )
            is_text = isinstance(subject.type, t.TextType) and all(
                isinstance(x, s.Text) for x in options
            )
            is_number = subject.numeric and subject.numeric.is_scalar
            if not (is_text or (is_number and all(isinstance(x, s.Number) for x in options))):
                return helper("matches", [subject, scope.value(case)]).text
            texts = [
                c.quoted(x.value) if isinstance(x, s.Text) else scope.value(x).text for x in options
            ]
            return (
                f"{subject.text} == {texts[0]}"
                if len(texts) == 1
                else f"{subject.text} in ({', '.join(texts)})"
            )

        return lines + self._choice(node.branches, matches)

    def _choice(
        self, branches: list[s.Branch], test_of: Callable[[s.SyntaxNode], str]
    ) -> list[CodeLine]:
        start = self.scope.variables
        lines: list[CodeLine] = []
        ends: list[Variables | None] = [] if branches and not branches[-1].test else [start]
        outer = self.scope.may_not_run
        for branch in branches:
            self.scope.variables = start
            if branch.test:
                header = f"{'elif' if lines else 'if'} {test_of(branch.test)}:"
            else:
                header = "else:" if lines else "if True:"
            self.scope.may_not_run = None if outer is None else True
            body, end = self.branch(branch.body, start, branch.line)
            lines += [CodeLine(header, branch.line), *body]
            ends.append(end)
        self.scope.may_not_run = outer
        self.arrive(*ends)
        return lines

    def _for(self, node: s.For) -> list[CodeLine]:
        scope = self.scope
        whole = integer_range(node.values, scope) if isinstance(node.values, s.Range) else None
        item: t.Type
        if whole:
            from_zero = whole[0][0].text == "0" and len(whole[0]) == 2
            values, item = c.call("range", *whole[0][from_zero:]), whole[1]
        else:
            code = scope.value(node.values)
            type_ = code.numeric
            if type_ and type_.is_row:
                values, item = code.text, t.Numeric((), type_.kind, type_.sign)
            else:
                values = helper("columns", [code]).text
                item = (
                    t.Numeric(None, type_.kind, type_.sign)
                    if type_ and type_.kind != "int"
                    else t.UNKNOWN
                )

        def header() -> str:
            store(s.Name(node.variable), Code("", item), scope)
            return f"for {scope.spelling(node.variable)} in {values}:"

        return self._loop(node, node.body, header)

    def _while(self, node: s.While) -> list[CodeLine]:
        return self._loop(
            node, node.body, lambda: f"while {condition(node.test, self.scope).text}:"
        )

    def _loop(
        self, node: s.Statement, body: list[s.Statement], header: Callable[[], str]
    ) -> list[CodeLine]:
        scope, heads = self.scope, self.scope.program.loop_heads
        if len(self.loops) + len(self.attempts) >= _MOST_NESTED_LOOPS:
            raise scope.refuse(node, f"loops are nested over the limit of {_MOST_NESTED_LOOPS}.")
        # Starting from what earlier visits found keeps nested loops from costing a power.
        head = merge(scope.variables, heads.get(node)) or {}
        rounds = 0
        while True:
            self.loops.append(_LoopExits())
            scope.variables = dict(head)
            scope.translated.clear()
            text = header()
            lines, end = self.branch(body, scope.variables, node.line)
            loop = self.loops.pop()
            wider = merge(head, end, *loop.continued) or {}
            if wider == head:
                break
            rounds += 1
            for name in [n for n in wider if rounds > _MOST_ROUNDS and wider[n] != head.get(n)]:
                wider[name] = t.join(wider[name], t.UNKNOWN)
            head = wider
        heads[node] = head
        self.arrive(head, *loop.broken)
        return [CodeLine(text, node.line), *lines]

    def _try(self, node: s.Try) -> list[CodeLine]:
        scope = self.scope
        self.attempts.append([dict(scope.variables)])
        outer, scope.may_not_run = scope.may_not_run, None
        body, end = self.branch(node.body, scope.variables, node.line)
        scope.may_not_run = outer
        start = merge(*self.attempts.pop()) or {}
        header, prelude = "except ml.errors:", []
        if node.variable:
            start[node.variable] = t.StructType(open=True)
            header = "except ml.errors as _failure:"
            prelude = [
                CodeLine(
                    f"{scope.spelling(node.variable)} = ml.caught(_failure)", node.line, depth=1
                )
            ]
        handler, handled = self.branch(node.handler, start, node.line)
        self.arrive(end, handled)
        return [CodeLine("try:", node.line), *body, CodeLine(header, node.line), *prelude, *handler]


def _always_stops(call: s.SyntaxNode) -> bool:
    first = next(iter(s.arguments_of(call)), None)
    return isinstance(first, s.Text) and bool(first.value)
