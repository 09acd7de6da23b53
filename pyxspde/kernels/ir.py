"""A small builder of LLVM IR text: typed values with operators, memory, loops and branches."""

import contextlib
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

# A Value, or a Python number that takes the type of the value beside it.
Operand = Any

_FLOAT_PREDICATES = {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge", "==": "oeq", "!=": "une"}
_INTEGER_PREDICATES = {"<": "slt", "<=": "sle", ">": "sgt", ">=": "sge", "==": "eq", "!=": "ne"}
_ALIGNMENTS = {"double": 8, "i64": 8, "ptr": 8, "float": 4, "i32": 4}


def vector(element: str, lanes: int) -> str:
    """Return the type of ``lanes`` elements. One lane is a plain scalar."""
    return element if lanes == 1 else f"<{lanes} x {element}>"


def element_of(kind: str) -> str:
    return kind[kind.index("x") + 2 : -1] if kind[0] == "<" else kind


def lanes_of(kind: str) -> int:
    return int(kind[1 : kind.index(" ")]) if kind[0] == "<" else 1


def literal(element: str, number: float) -> str:
    if element in ("double", "float"):
        return f"0x{struct.unpack('<Q', struct.pack('<d', number))[0]:016X}"
    if element == "i1":
        return "true" if number else "false"
    half = 1 << (int(element[1:]) - 1)
    return str((int(number) + half) % (2 * half) - half)


def _operator(for_floats: str, for_integers: str, swapped: bool = False) -> Any:
    def apply(self: "Value", other: Operand) -> "Value":
        pair = (other, self) if swapped else (self, other)
        return self.function.binary(for_floats if self.is_float else for_integers, *pair)

    return apply


def _comparison(symbol: str) -> Any:
    return lambda self, other: self.function.compare(symbol, self, other)


class Value:
    """An SSA value or a constant. ``str`` gives its name, and ``typed`` its type and name.

    Operators emit instructions. ``>>``, ``//`` and ``%`` take integers as unsigned, comparisons
    as signed. ``==`` keeps Python's meaning: use ``Function.compare`` for equality.
    """

    __slots__ = ("function", "name", "type")

    def __init__(self, function: "Function", kind: str, name: str) -> None:
        self.function, self.type, self.name = function, kind, name

    def __str__(self) -> str:
        return self.name

    @property
    def typed(self) -> str:
        return f"{self.type} {self.name}"

    @property
    def lanes(self) -> int:
        return lanes_of(self.type)

    @property
    def element(self) -> str:
        return element_of(self.type)

    @property
    def is_float(self) -> bool:
        return self.element in ("double", "float")

    __add__, __radd__ = _operator("fadd", "add"), _operator("fadd", "add", True)
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", True)
    __mul__, __rmul__ = _operator("fmul", "mul"), _operator("fmul", "mul", True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", True)
    __floordiv__, __mod__ = _operator("", "udiv"), _operator("", "urem")
    __and__, __or__, __xor__ = _operator("", "and"), _operator("", "or"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")

    def __neg__(self) -> "Value":
        return self.function.emit(self.type, f"fneg {self.typed}") if self.is_float else 0 - self

    def __invert__(self) -> "Value":
        return self ^ -1

    def __abs__(self) -> "Value":
        return self.function.intrinsic("fabs", self)

    def cast(self, instruction: str, element: str) -> "Value":
        """Convert each lane, as in ``x.cast("bitcast", "i64")`` or ``n.cast("sitofp", ...)``."""
        kind = vector(element, self.lanes)
        return self.function.emit(kind, f"{instruction} {self.typed} to {kind}")


class Loop:
    """The body of a counted loop.

    Attributes:
        index: The counter.
        values: The carried values: inside the body this turn's, after the loop the last ones.
        next: Set by the body to the carried values for the next turn.
    """

    def __init__(self, index: Value, values: list[Value]) -> None:
        self.index, self.values, self.next = index, values, list(values)


class Function:
    """A function being written. Every method appends to its present block."""

    def __init__(
        self, module: "Module", name: str, arguments: Sequence[str], result: str, prefix: str
    ) -> None:
        self.module, self.name, self.result = module, name, result
        self.arguments = [
            Value(self, kind.split(" noalias")[0], f"%a{n}") for n, kind in enumerate(arguments)
        ]
        listed = ", ".join(f"{kind} %a{n}" for n, kind in enumerate(arguments))
        self._head = f"define {prefix} {result} @{name}({listed}) nounwind"
        self.attributes = ""
        self.block = "entry"
        self._slots: list[str] = []
        self._lines: list[str] = []
        self._count = 0
        self._returned = False

    def __str__(self) -> str:
        end = ["}"] if self._returned else ["ret void", "}"]
        return "\n".join(
            [f"{self._head} {self.attributes} {{", "entry:", *self._slots, *self._lines, *end]
        )

    def fresh(self, prefix: str = "%v") -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def line(self, text: str) -> None:
        self._lines.append(text)

    def emit(self, kind: str, instruction: str) -> Value:
        """Append any instruction that gives a value of type ``kind``."""
        value = Value(self, kind, self.fresh())
        self._lines.append(f"{value.name} = {instruction}")
        return value

    def constant(self, kind: str, number: Operand) -> Value:
        """Return a number in every lane, or a sequence with one for each. A Value stays itself."""
        if isinstance(number, Value):
            return number
        element = element_of(kind)
        if isinstance(number, Sequence):
            items = ", ".join(f"{element} {literal(element, item)}" for item in number)
            return Value(self, kind, f"<{items}>" if kind != element else items.split()[1])
        text = literal(element, number)
        return Value(self, kind, text if kind == element else f"splat ({element} {text})")

    def _alike(self, *operands: Operand) -> list[Value]:
        """Give numbers the type of the values among them, and scalars their lanes."""
        widest = max((x for x in operands if isinstance(x, Value)), key=lambda x: x.lanes)
        return [self.splat(self.constant(widest.type, x), widest.lanes) for x in operands]

    def binary(self, instruction: str, left: Operand, right: Operand) -> Value:
        left, right = self._alike(left, right)
        return self.emit(left.type, f"{instruction} {left.typed}, {right}")

    def compare(self, predicate: str, left: Operand, right: Operand) -> Value:
        """Compare by a Python symbol, which treats NaN as Python does, or an LLVM predicate."""
        left, right = self._alike(left, right)
        name, symbols = (
            ("fcmp", _FLOAT_PREDICATES) if left.is_float else ("icmp", _INTEGER_PREDICATES)
        )
        predicate = symbols.get(predicate, predicate)
        return self.emit(vector("i1", left.lanes), f"{name} {predicate} {left.typed}, {right}")

    def select(self, condition: Value, if_true: Operand, if_false: Operand) -> Value:
        """Choose lane by lane. Two plain numbers are taken as doubles."""
        if not isinstance(if_true, Value) and not isinstance(if_false, Value):
            if_true = self.constant(vector("double", condition.lanes), if_true)
        if_true, if_false = self._alike(if_true, if_false)
        if_true, if_false = (self.splat(x, condition.lanes) for x in (if_true, if_false))
        return self.emit(
            if_true.type, f"select {condition.typed}, {if_true.typed}, {if_false.typed}"
        )

    def call(self, result: str, callee: "str | Value", *arguments: Value) -> Value:
        """Call a function pointer, or a name, which is declared if the module lacks it."""
        if isinstance(callee, str):
            self.module.declare(callee, result, [argument.type for argument in arguments])
            callee = f"@{callee}"
        text = f"call {result} {callee}({', '.join(argument.typed for argument in arguments)})"
        if result != "void":
            return self.emit(result, text)
        self.line(text)
        return Value(self, "void", "")

    def intrinsic(self, name: str, *operands: Operand) -> Value:
        """Call ``llvm.<name>`` whose operands and result have one type: sqrt, floor, umin..."""
        values = self._alike(*operands)
        return self.call(values[0].type, f"llvm.{name}.{mangled(values[0].type)}", *values)

    def fma(self, a: Operand, b: Operand, c: Operand) -> Value:
        """Return a b + c, with one rounding where the CPU can do that."""
        return self.intrinsic("fmuladd", a, b, c)

    def splat(self, value: Value, lanes: int) -> Value:
        """Repeat a scalar in every lane. A vector stays itself."""
        if lanes == 1 or value.lanes > 1:
            return value
        kind = vector(value.type, lanes)
        first = self.emit(kind, f"insertelement {kind} poison, {value.typed}, i64 0")
        return self.emit(
            kind, f"shufflevector {first.typed}, {kind} poison, <{lanes} x i32> zeroinitializer"
        )

    def shuffle(self, first: Value, second: Value, indices: Sequence[int]) -> Value:
        """Pick lanes from two vectors laid end to end."""
        if len(indices) == 1:
            return self.lane(
                first if indices[0] < first.lanes else second, indices[0] % first.lanes
            )
        mask = self.constant(vector("i32", len(indices)), list(indices))
        kind = vector(first.element, len(indices))
        return self.emit(kind, f"shufflevector {first.typed}, {second.typed}, {mask.typed}")

    def lane(self, value: Value, index: Operand) -> Value:
        if value.lanes == 1:
            return value
        return self.emit(value.element, f"extractelement {value.typed}, i64 {index}")

    def any(self, mask: Value) -> Value:
        if mask.lanes == 1:
            return mask
        return self.call("i1", f"llvm.vector.reduce.or.{mangled(mask.type)}", mask)

    def offset(self, pointer: Value, index: Operand, element: str = "double") -> Value:
        """Return the address ``index`` elements on from a pointer."""
        if not isinstance(index, Value) and index == 0:
            return pointer
        return self.emit("ptr", f"getelementptr {element}, {pointer.typed}, i64 {index}")

    def load(self, kind: str, pointer: Value, index: Operand = 0) -> Value:
        """Load a scalar or vector. ``index`` counts scalars, and vectors need no alignment."""
        element = element_of(kind)
        address = self.offset(pointer, index, element)
        return self.emit(kind, f"load {kind}, {address.typed}, align {_ALIGNMENTS.get(element, 1)}")

    def gather(self, pointer: Value, indices: Value) -> Value:
        """Load a double for each lane, at its own index."""
        lanes, kind = indices.lanes, vector("double", indices.lanes)
        places = self.emit(
            vector("ptr", lanes), f"getelementptr double, {pointer.typed}, {indices.typed}"
        )
        if lanes == 1:
            return self.load(kind, places)
        every, zeros = self.constant(vector("i1", lanes), True), self.constant(kind, 0.0)
        name = f"llvm.masked.gather.{mangled(kind)}.v{lanes}p0"
        return self.call(kind, name, places, self.constant("i32", 8), every, zeros)

    def store(
        self, value: Value, pointer: Value, index: Operand = 0, mask: Value | None = None
    ) -> None:
        """Store as ``load`` loads, in the lanes of ``mask`` alone if there is one."""
        address = self.offset(pointer, index, value.element)
        alignment = _ALIGNMENTS.get(value.element, 1)
        if mask is None:
            self.line(f"store {value.typed}, {address.typed}, align {alignment}")
        else:
            name = f"llvm.masked.store.{mangled(value.type)}.p0"
            self.call("void", name, value, address, self.constant("i32", alignment), mask)

    def stack(self, kind: str, count: int = 1) -> Value:
        """Return a pointer to stack space. A single slot ends up in a register."""
        slot = Value(self, "ptr", self.fresh())
        self._slots.append(f"{slot} = alloca {kind}, i32 {count}")
        return slot

    def begin(self, block: str) -> None:
        self.line(f"{block}:")
        self.block = block

    def phi(self, incoming: Sequence[tuple[Value, str]]) -> Value:
        """Merge values by the block that control came from."""
        kind = incoming[0][0].type
        return self.emit(
            kind, f"phi {kind} " + ", ".join(f"[{x}, %{block}]" for x, block in incoming)
        )

    @contextlib.contextmanager
    def loop(
        self, start: Operand, stop: Operand, step: Operand = 1, carry: Sequence[Value] = ()
    ) -> Iterator[Loop]:
        """Run the block for an i64 index in ``range(start, stop, step)``, with a positive step."""
        start, stop = self.constant("i64", start), self.constant("i64", stop)
        before, body, after = self.block, self.fresh("loop"), self.fresh("done")
        self.line(f"br {(start < stop).typed}, label %{body}, label %{after}")
        self.begin(body)
        place = len(self._lines)
        phis = [Value(self, x.type, self.fresh()) for x in (start, *carry)]
        loop = Loop(phis[0], phis[1:])
        yield loop
        following, last = loop.index + step, self.block
        self.line(f"br {(following < stop).typed}, label %{body}, label %{after}")
        self._lines[place:place] = [
            f"{phi} = phi {phi.type} [{first}, %{before}], [{then}, %{last}]"
            for phi, first, then in zip(phis, (start, *carry), (following, *loop.next), strict=True)
        ]
        self.begin(after)
        loop.values = [
            self.phi([(first, before), (then, last)])
            for first, then in zip(carry, loop.next, strict=True)
        ]

    @contextlib.contextmanager
    def repeat_while(self, condition: Callable[[], Value]) -> Iterator[None]:
        """Run the block for as long as the scalar that ``condition`` emits is true."""
        test = self.fresh("test")
        self.line(f"br label %{test}")
        self.begin(test)
        with self.when(condition()):
            yield
            self.line(f"br label %{test}")
            self.begin(self.fresh("unreached"))

    @contextlib.contextmanager
    def when(self, condition: Value, rarely: bool = False) -> Iterator[None]:
        """Run the block only if a scalar condition holds. Pass values out through ``stack``."""
        body, after = self.fresh("then"), self.fresh("join")
        weights = ', !prof !{!"branch_weights", i32 1, i32 2000}' if rarely else ""
        self.line(f"br {condition.typed}, label %{body}, label %{after}{weights}")
        self.begin(body)
        yield
        self.line(f"br label %{after}")
        self.begin(after)

    def finish(self, value: Value) -> None:
        """End with a result. A void function ends by itself."""
        self.line(f"ret {value.typed}")
        self._returned = True


class Module:
    """Functions, declarations and constant tables. ``str`` gives the text to compile."""

    def __init__(self) -> None:
        self.functions: dict[str, Function] = {}
        self._declarations: dict[str, str] = {}
        self._tables: list[str] = []

    def function(
        self, name: str, arguments: Sequence[str], result: str = "void", internal: bool = False
    ) -> Function:
        """Start a function. An argument is a type, or "ptr noalias"."""
        self.functions[name] = Function(
            self, name, arguments, result, "internal" if internal else ""
        )
        return self.functions[name]

    def declare(self, name: str, result: str, arguments: Sequence[str]) -> None:
        self._declarations[name] = f"declare {result} @{name}({', '.join(arguments)})"

    def table(self, function: Function, element: str, numbers: Sequence[float]) -> Value:
        """Return a pointer to constant numbers."""
        name = f"@table{len(self._tables)}"
        items = ", ".join(f"{element} {literal(element, number)}" for number in numbers)
        self._tables.append(f"{name} = private constant [{len(numbers)} x {element}] [{items}]")
        return Value(function, "ptr", name)

    def __str__(self) -> str:
        declared = [text for name, text in self._declarations.items() if name not in self.functions]
        return "\n".join([*self._tables, *declared, *map(str, self.functions.values())]) + "\n"


def mangled(kind: str) -> str:
    """Return a type as it is spelt in the name of an intrinsic."""
    element = element_of(kind)
    scalar = {"double": "f64", "float": "f32"}.get(element, element)
    return scalar if kind == element else f"v{lanes_of(kind)}{scalar}"
