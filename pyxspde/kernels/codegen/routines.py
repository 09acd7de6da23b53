"""Traces a program's functions into routines: graphs whose inputs and results lie in memory.

Memory is counted in rows. A row holds one real number for each lane of a tile, and a plane is the
rows of one node: a real component over its sites, or many components of a large system.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import attrs

from pyxspde.kernels.arrays import ArraySpec, Mixing
from pyxspde.kernels.codegen.arithmetic import cheapen
from pyxspde.kernels.codegen.constants import fold_constants
from pyxspde.kernels.codegen.filters import carry_filters, drop_end_values, merge_filters
from pyxspde.kernels.codegen.matrices import gather_matrices
from pyxspde.kernels.codegen.slices import fuse_slices
from pyxspde.kernels.codegen.sparse_terms import expand_bands
from pyxspde.kernels.graph import TRANSFORMS, Graph, Node, Sites, live_nodes
from pyxspde.kernels.program import PathProgram, Track
from pyxspde.kernels.tracing import Trace
from pyxspde.kernels.tracing.layout import plane_count, plane_sites


@attrs.frozen
class Packing:
    """Arrays laid end to end: of each, its real planes and then any imaginary ones."""

    specs: tuple[ArraySpec, ...]

    @functools.cached_property
    def rows(self) -> int:
        return sum(spec.size * (1 + spec.is_complex) for spec in self.specs)

    def planes(self) -> Iterator[tuple[tuple[int, int, int], int, Sites]]:
        """Yield each plane's (array, number, part), first row and sites."""
        row = 0
        for array, spec in enumerate(self.specs):
            sites = plane_sites(spec)
            for part in range(1 + spec.is_complex):
                for number in range(plane_count(spec)):
                    yield (array, number, part), row, sites
                    row += math.prod(sites)


@attrs.frozen
class NoiseRead:
    """The elements of one array of noise that are read, and the row where they are put."""

    array: int
    first: int
    count: int
    row: int
    is_normal: bool


class Plane(NamedTuple):
    """Where a node lies: from a row on, after the routine's pointer named ``space``."""

    space: str
    row: int
    sites: Sites


@attrs.frozen
class Routine:
    """Computes ``values`` into the planes of ``results``, which replace the state if ``in_place``.

    Its inputs are the time and arrays named by ``state_name`` and ``noise_name``. One of several
    phases also has inputs that earlier ones ``stored``, and unless it is last, other ``targets``.
    """

    graph: Graph
    values: list[Node]
    results: Packing
    state: Packing
    in_place: bool = False
    stored: dict[Node, Plane] = attrs.Factory(dict)
    targets: list[Plane] | None = None

    @property
    def planes(self) -> list[Plane]:
        """Where each value is to be written."""
        if self.targets is not None:
            return self.targets
        space = "state" if self.in_place else "out"
        return [Plane(space, row, sites) for _, row, sites in self.results.planes()]


@attrs.frozen
class TracedEvents:
    """The routines of ``Events``, and the rows of the state that hold its flag."""

    find: Routine
    resolve: Routine
    flag_rows: range


@attrs.frozen
class TracedTrack:
    """A track's routines. ``settle`` gives the plain state, if ``step`` carries another form."""

    state: Packing
    step: Routine
    observe: Routine
    initial: Routine | None
    settle: Routine | None
    events: TracedEvents | None


@attrs.frozen
class TracedProgram:
    tracks: list[TracedTrack]
    noise_reads: list[NoiseRead]
    initial_noise_reads: list[NoiseRead]

    def named_routines(self) -> Iterator[tuple[str, Routine, list[NoiseRead]]]:
        """Yield each routine with its name in the kernel, and the noise that is drawn for it."""
        for n, track in enumerate(self.tracks):
            yield f"step_{n}", track.step, self.noise_reads
            yield f"observe_{n}", track.observe, []
            if track.initial:
                yield f"initial_{n}", track.initial, self.initial_noise_reads
            if track.events:
                yield f"find_{n}", track.events.find, []
                yield f"resolve_{n}", track.events.resolve, []
            if track.settle:
                yield f"settle_{n}", track.settle, []

    @property
    def _routines(self) -> list[Routine]:
        routines = [
            x for track in self.tracks for x in (track.step, track.observe, track.initial) if x
        ]
        return routines + [track.events.resolve for track in self.tracks if track.events]

    @property
    def long_nodes(self) -> list[Node]:
        """The nodes of the routines that hold arrays of components."""
        long = [routine for routine in self._routines if routine.graph.has_long_axes]
        return [node for routine in long for node in live_nodes(routine.values)]

    @property
    def varying_axes(self) -> int:
        """The most space axes along which anything varies; at least 1 if there is a transform."""
        routines = self._routines
        planes = [sites for routine in routines for _, _, sites in routine.results.planes()]
        nodes = [node for routine in routines for node in live_nodes(routine.values)]
        counts = [sum(n > 1 for n in sites) for sites in {*planes, *(x.sites for x in nodes)}]
        return max([*counts, int(any(node.op in TRANSFORMS for node in nodes))])


def state_name(array: int) -> str:
    return f"state {array}"


def noise_name(array: int) -> str:
    return f"noise {array}"


def trace_program(program: PathProgram, paths: int, mixing: Mixing = Mixing.NONE) -> TracedProgram:
    """Trace and simplify every function of a program, or raise ``Untraceable``."""
    tracks = []
    for track in program.tracks:
        memo = {} if track.memo is None else track.memo
        if paths not in memo:
            memo[paths] = _trace_track(program, track, paths, mixing)
        tracks.append(memo[paths])
    layout = program.noise
    stepwise = len(layout.normals) + len(layout.uniforms)
    starts = [track.initial for track in tracks if track.initial]
    return TracedProgram(
        tracks,
        _noise_reads([track.step for track in tracks], layout.normals, layout.uniforms, 0),
        _noise_reads(starts, layout.initial_normals, layout.initial_uniforms, stepwise),
    )


def _trace_track(program: PathProgram, track: Track, paths: int, mixing: Mixing) -> TracedTrack:
    layout, state = program.noise, Packing(tuple(track.state))
    new_trace = functools.partial(Trace, program.space_dims, paths, True, mixing)

    def state_in(trace: Trace) -> list[Any]:
        return [trace.array(state_name(n), spec) for n, spec in enumerate(track.state)]

    def lowered(trace: Trace, arrays: Sequence[Any]) -> list[Node]:
        pairs = zip(arrays, track.state, strict=True)
        nodes = [node for array, spec in pairs for node in trace.lower(array, spec).nodes]
        return _simplified(trace.graph, nodes)

    def in_place(function: Callable[[list[Any], Any], list[Any]]) -> Routine:
        with new_trace() as trace:
            values = lowered(trace, function(state_in(trace), trace.scalar("t")))
        return Routine(trace.graph, cheapen(trace.graph, values), state, state, in_place=True)

    initial = None
    if track.initial is not None:
        with new_trace() as trace:
            first = len(layout.normals) + len(layout.uniforms)
            noise = _noise_in(trace, layout.initial_normals, layout.initial_uniforms, first)
            values = lowered(trace, track.initial(*noise))
        initial = Routine(trace.graph, cheapen(trace.graph, values), state, state, in_place=True)

    with new_trace() as trace:
        noise = _noise_in(trace, layout.normals, layout.uniforms, 0)
        values = lowered(trace, track.step(state_in(trace), *noise, trace.scalar("t")))
    graph, settle = trace.graph, None
    events = None
    if track.events:
        first = Packing(track.state[: track.events.flag]).rows
        rows = range(first, first + track.state[track.events.flag].size)
        events = TracedEvents(in_place(track.events.find), in_place(track.events.resolve), rows)
    elif carried := carry_filters(graph, _inputs(graph, state), values, _fields(state)):
        values, settle = carried[0], Routine(graph, carried[1], state, state)
    step = Routine(graph, cheapen(graph, values), state, state, in_place=True)

    with new_trace() as trace:
        seen = [trace.lower(array) for array in track.observe(state_in(trace), trace.scalar("t"))]
    values = _simplified(trace.graph, [node for array in seen for node in array.nodes])
    results = Packing(tuple(array.spec for array in seen))
    observe = Routine(trace.graph, cheapen(trace.graph, values), results, state)
    return TracedTrack(state, step, observe, initial, settle, events)


def _simplified(graph: Graph, values: Sequence[Node]) -> list[Node]:
    for simplify in (
        expand_bands,
        fuse_slices,
        gather_matrices,
        fold_constants,
        drop_end_values,
        merge_filters,
    ):
        values = simplify(graph, values)
    return list(values)


def _noise_in(
    trace: Trace, normals: Sequence[ArraySpec], uniforms: Sequence[ArraySpec], first: int
) -> tuple[list[Any], list[Any]]:
    specs = enumerate([*normals, *uniforms], first)
    arrays = [trace.array(noise_name(n), spec) for n, spec in specs]
    return arrays[: len(normals)], arrays[len(normals) :]


def _inputs(graph: Graph, state: Packing) -> list[Node]:
    return [
        graph.input(state_name(array), component, part, sites or graph.uniform)
        for (array, component, part), _, sites in state.planes()
    ]


def _fields(state: Packing) -> list[list[int]]:
    """Return the numbers of each component's planes."""
    fields: dict[tuple[int, int], list[int]] = {}
    for n, (key, _, _) in enumerate(state.planes()):
        fields.setdefault(key[:2], []).append(n)
    return list(fields.values())


def _noise_reads(
    routines: Sequence[Routine],
    normals: Sequence[ArraySpec],
    uniforms: Sequence[ArraySpec],
    first: int,
) -> list[NoiseRead]:
    """Return, for each array of noise that is read, the span of its components that are."""
    read: dict[str, list[int]] = {}
    for routine in routines:
        for node in live_nodes(routine.values):
            if node.op == "input":
                read.setdefault(node.attr[0], []).append(node.attr[1])
    noise_reads, row = [], 0
    for n, spec in enumerate([*normals, *uniforms]):
        if components := read.get(noise_name(first + n)):
            sites = math.prod(plane_sites(spec))
            count = (max(components) + 1 - min(components)) * sites
            noise_reads.append(
                NoiseRead(first + n, min(components) * sites, count, row, n < len(normals))
            )
            row += count
    return noise_reads
