"""Records a call that cannot be traced as one node, which is left to Python during the run."""

import contextlib
import operator
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from pyxspde.kernels.arrays import Untraceable
from pyxspde.kernels.call_outs import CallOut, ResultChanged
from pyxspde.kernels.graph import Node, live_nodes
from pyxspde.kernels.interpreter import Interpreter
from pyxspde.kernels.tracing.array_forms import ArrayForm, layout_beside
from pyxspde.kernels.tracing.callers import calling_frame
from pyxspde.kernels.tracing.copies import original_of
from pyxspde.kernels.tracing.known import Known
from pyxspde.kernels.tracing.layout import PATH, axes_in
from pyxspde.kernels.tracing.operands import widest
from pyxspde.kernels.tracing.thread_state import active
from pyxspde.kernels.tracing.timetable import current_timetable
from pyxspde.kernels.tracing.tracer import Tracer

# A dimension as long as so few paths is more likely to hold components or sites than other paths.
_FEW_PATHS = 16


class _ReturnedArray(NamedTuple):
    """Stands for one array in the nest of lists that a function returns."""

    shape: tuple[int, ...]
    dtype: np.dtype


@attrs.frozen
class Caller:
    """The code on whose behalf calls are made.

    Attributes:
        explain: Makes the error to raise in a run, from the function's own and the caller's line.
        results: What each call has been seen to return, so that each is tried only once.
    """

    explain: Callable[[Exception, str], Exception] = lambda error, _: error
    results: dict[Hashable, Any] = attrs.Factory(dict)

    def call(
        self, function: Any, args: Any, options: Any, name: str, is_operation: bool = True
    ) -> Any:
        """Return tracers for ``function(*args, **options)``, or raise ``Untraceable``.

        The result of an operation may be written to or used as an index. A callback's is not.
        """
        tracers: list[Tracer] = []
        template = _map((tuple(args), dict(options)), lambda leaf: _fixed(leaf, tracers))
        nodes = [x.graph.as_float(n) for x in tracers for part in x.parts() for n in part.flat]
        if not any(node.per_path for node in nodes):
            raise Untraceable(f"{name} cannot be traced")
        trace, frame = tracers[0].trace, calling_frame()
        place = f"{frame.f_code.co_filename}, line {frame.f_lineno}" if frame else ""
        call = _PythonCall(function, template, tracers, lambda error: self.explain(error, place))
        key = place, frame and frame.f_lasti, name, trace.paths, repr(template), repr(tracers)
        if key not in self.results:
            returned, given = call.example(trace, nodes)
            self.results[key] = _map(returned, lambda x: _described(x, given * is_operation))
        described = self.results[key]
        # np.vectorize takes its type from the first element, so one call shows nothing.
        keeps_integers = is_operation and not isinstance(function, np.vectorize)

        def form_of(result: _ReturnedArray) -> ArrayForm:
            dtype = float if result.dtype.kind == "i" and not keeps_integers else result.dtype
            layout = layout_beside(trace, result.shape, tracers)
            pairs = zip(result.shape, layout, strict=True)
            if is_operation and any(
                n == trace.paths > _FEW_PATHS and PATH not in axes_in([runs]) for n, runs in pairs
            ):
                raise Untraceable(f"{name} makes an array for each pair of paths")
            call.results.append(ArrayForm(trace, result.shape, layout, np.dtype(dtype)))
            return call.results[-1]

        call.returned = _map(described, form_of)
        parts = _parts(trace, call, nodes, name)
        return _map(call.returned, lambda form: _tracer(trace, form, parts))


@contextlib.contextmanager
def calling_out(caller: Caller | None) -> Iterator[None]:
    """Have operations that cannot be traced call out on behalf of a caller, or with none, fail."""
    outer, active.caller = getattr(active, "caller", None), caller
    try:
        yield
    finally:
        active.caller = outer


@attrs.frozen
class _Argument:
    """Stands for a tracer among the arguments."""

    number: int


class _PythonCall:
    """Implements ``CallOut.function``."""

    def __init__(
        self,
        function: Any,
        template: Any,
        tracers: list[Tracer],
        explain: Callable[[Exception], Exception],
    ) -> None:
        self._function, self._explain = function, explain
        self._fill = _filler(template)
        self.arguments = [ArrayForm.of(tracer) for tracer in tracers]
        self.results: list[ArrayForm] = []
        self.returned: Any = None

    def __call__(self, arguments: np.ndarray, results: np.ndarray) -> None:
        try:
            returned = self._evaluate(self._arrays(arguments))
        except MemoryError:
            raise
        except Exception as error:
            if (explained := self._explain(error)) is error:
                raise
            raise explained from error
        row = 0
        for form, value in _paired(self.returned, returned):
            form.write(value, results[row : row + form.rows])
            row += form.rows

    def _arrays(self, rows: np.ndarray) -> list[Any]:
        arrays, row = [], 0
        for form in self.arguments:
            arrays.append(form.read(rows[row : row + form.rows]))
            row += form.rows
        return arrays

    def _evaluate(self, arrays: list[Any]) -> Any:
        args, options = self._fill(arrays)
        return self._function(*args, **options)

    def example(self, trace: Any, nodes: list[Node]) -> Any:
        """Return a result and its arguments, for made-up inputs at the first time of the run."""
        inputs = _example_inputs(trace, nodes)
        sites = [s or trace.graph.uniform for s in _plane_sites(self.arguments)]
        active.trace = None
        try:
            with np.errstate(all="ignore"):
                planes = Interpreter(trace.graph, nodes)(inputs)
                rows = [
                    np.broadcast_to(x, (*s, trace.paths))
                    for x, s in zip(planes, sites, strict=True)
                ]
                arrays = self._arrays(
                    np.concatenate([x.reshape(-1, trace.paths) for x in rows], dtype=float)
                )
                given = [array for array in arrays if isinstance(array, np.ndarray)]
                for array in given:
                    # What a function writes to its arguments would not reach the graph.
                    array.flags.writeable = False
                return self._evaluate(arrays), given
        except Exception as error:
            raise Untraceable(f"a trial call failed: {error}") from error
        finally:
            active.trace = trace


def _example_inputs(trace: Any, nodes: list[Node]) -> dict[str, Any]:
    times, generator = current_timetable(), np.random.default_rng(5)
    inputs: dict[str, Any] = {}
    leaves = [node for node in live_nodes(nodes) if node.op == "input"]
    for node in sorted(leaves, key=lambda node: -node.attr[1]):
        name, component, _ = node.attr
        if not node.per_path:
            inputs[name] = times.first if times else 0.0
        elif name not in inputs:
            real, imaginary = generator.uniform(
                0.1, 0.9, (2, component + 1, *node.sites, trace.paths)
            )
            inputs[name] = real + 1j * imaginary
    return inputs


def _map(value: Any, change: Callable[[Any], Any]) -> Any:
    """Change each leaf of a nest of lists, tuples and dictionaries."""
    kind = type(value)
    if kind is dict:
        return {key: _map(item, change) for key, item in value.items()}
    if kind is _ReturnedArray or not issubclass(kind, list | tuple):
        return change(value)
    items = [_map(item, change) for item in value]
    return kind._make(items) if hasattr(kind, "_make") else kind(items)


def _filler(template: Any) -> Callable[[list[Any]], Any]:
    """Return what puts arrays in the places of the arguments, more quickly than ``_map`` does."""
    kind = type(template)
    if kind is _Argument:
        return operator.itemgetter(template.number)
    if kind is dict:
        named = [(key, _filler(item)) for key, item in template.items()]
        return lambda arrays: {key: fill(arrays) for key, fill in named}
    if not issubclass(kind, list | tuple):
        return lambda _: template
    fills, make = [_filler(item) for item in template], getattr(kind, "_make", kind)
    return lambda arrays: make([fill(arrays) for fill in fills])


def _paired(forms: Any, value: Any) -> Iterator[tuple[ArrayForm, Any]]:
    if type(forms) is ArrayForm and not isinstance(value, list | tuple):
        yield forms, value
    elif type(value) is type(forms) is not dict and len(value) == len(forms):
        for pair in zip(forms, value, strict=True):
            yield from _paired(*pair)
    else:
        raise ResultChanged(f"a {type(value).__name__} came in another form than before")


def _fixed(leaf: Any, tracers: list[Tracer]) -> Any:
    """Return an argument as it is to be given in the run, and add a tracer to the list."""
    if type(leaf) is Tracer:
        tracers.append(leaf)
        return _Argument(len(tracers) - 1)
    leaf = leaf.value if issubclass(type(leaf), Known) else original_of(leaf)
    # The caller may go on to change an array of its own.
    return np.array(leaf) if isinstance(leaf, np.ndarray) else leaf


def _described(value: Any, arguments: list[np.ndarray]) -> _ReturnedArray:
    is_plain = type(value) is np.ndarray or isinstance(value, int | float | complex | np.generic)
    if not is_plain or (dtype := np.asarray(value).dtype).kind not in "bifc":
        raise Untraceable(f"a {type(value).__name__} was returned")
    if arguments and (
        dtype != widest(dtype) or any(np.may_share_memory(value, x) for x in arguments)
    ):
        raise Untraceable("a view, or an array of a narrow type, was returned")
    return _ReturnedArray(np.shape(value), widest(dtype))


def _plane_sites(forms: list[ArrayForm]) -> list[tuple[int, ...]]:
    return [x.sites for x in forms for _ in range(x.count * (1 + (x.dtype.kind == "c")))]


def _parts(trace: Any, call: _PythonCall, nodes: list[Node], name: str) -> Iterator[Node]:
    graph, results = trace.graph, _plane_sites(call.results)
    attr = CallOut(call, _plane_sites(call.arguments), results, trace.paths, name)
    whole = graph.node("call_out", tuple(nodes), attr, graph.uniform, True)
    for n, sites in enumerate(results):
        yield graph.node("part", (whole,), n, sites or graph.uniform, True)


def _tracer(trace: Any, form: ArrayForm, parts: Iterator[Node]) -> Tracer:
    stored = []
    for _ in range(1 + (form.dtype.kind == "c")):
        nodes = [next(parts) for _ in range(form.count)]
        nodes = list(map(trace.graph.as_bool, nodes)) if form.dtype.kind == "b" else nodes
        stored.append(np.array(nodes, object).reshape(form.unrolled))
    return Tracer(trace, stored, form.layout, form.dtype)
