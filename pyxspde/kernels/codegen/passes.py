"""Emits a routine: its passes in order, each followed by a barrier if threads share them."""

import math

from pyxspde.kernels import jit
from pyxspde.kernels.codegen import threads
from pyxspde.kernels.codegen.buffers import Buffers, Place
from pyxspde.kernels.codegen.filters import Slots
from pyxspde.kernels.codegen.frame import SIGNATURE, Build, CallFrame
from pyxspde.kernels.codegen.joins import emit_join
from pyxspde.kernels.codegen.loops import emit_loop
from pyxspde.kernels.codegen.matrices import emit_weighted_sums, tabulate
from pyxspde.kernels.codegen.products import emit_product
from pyxspde.kernels.codegen.routines import NoiseRead, Routine, noise_name, state_name
from pyxspde.kernels.codegen.row_passes import doubles, emit_flat_loop, emit_reduction
from pyxspde.kernels.codegen.schedule import LONGEST_LOOP, Pass, make_schedule
from pyxspde.kernels.graph import Node, live_nodes
from pyxspde.kernels.ir import Value
from pyxspde.kernels.maths import LONG_OPERATIONS

# A routine with more elementary functions than this calls them, to stay quick to compile.
_MOST_INLINED_FUNCTIONS = 24


def emit_routine(
    build: Build, name: str, routine: Routine, noise_reads: list[NoiseRead], exported: bool = False
) -> None:
    """Add a function with ``frame.SIGNATURE`` to the kernel."""
    graph, lanes = routine.graph, build.tiling.lanes
    inputs = _input_places(routine, noise_reads, lanes)
    planes = routine.planes
    targets = [Place(space, row * lanes) for space, row, _ in planes]
    occupants = {place: node for node, place in inputs.items()}
    kept = [occupants.get(target) for target in targets]
    shapes = [sites or graph.uniform for _, _, sites in planes]
    schedule = make_schedule(graph, routine.values, shapes, kept, lanes)
    buffers = Buffers(graph, schedule, inputs, targets, lanes)
    build.work = max(build.work, buffers.size)

    nodes = [node for pass_ in buffers.passes for node in pass_.nodes]
    inlines_maths = sum(node.op in LONG_OPERATIONS for node in nodes) <= _MOST_INLINED_FUNCTIONS
    is_short = len(nodes) <= LONGEST_LOOP

    def open_frame(name: str, internal: bool = True) -> CallFrame:
        f = build.module.function(name, SIGNATURE, internal=internal)
        return CallFrame(build, f, graph, buffers.places, inlines_maths)

    section, whole = build.pool.begin_section(), open_frame(name, not exported)
    if is_short and not exported and all(node.sites == graph.uniform for node in nodes):
        whole.f.attributes = "alwaysinline"
    for n, pass_ in enumerate(buffers.passes):
        if pass_.kind == "loop" and not is_short:
            part = open_frame(f"{name}_{n}")
            emit_loop(part, pass_)
            whole.f.call("void", build.name_of(part.f), *whole.f.arguments)
        else:
            _EMITTERS[pass_.kind](whole, pass_)
        threads.wait(whole.member)
    build.routines[name] = build.name_of(whole.f), section


def _input_places(routine: Routine, noise_reads: list[NoiseRead], lanes: int) -> dict[Node, Place]:
    rows = {(state_name(n), *rest): row for (n, *rest), row, _ in routine.state.planes()}
    noise = {noise_name(noise_read.array): noise_read for noise_read in noise_reads}
    places = {}
    for node in live_nodes(routine.values):
        if plane := routine.stored.get(node):
            places[node] = Place(plane.space, plane.row * lanes)
        elif node.op == "input" and node.per_path:
            name, component, _ = node.attr
            if noise_read := noise.get(name):
                row = noise_read.row - noise_read.first + component * math.prod(node.sites)
                places[node] = Place("noise", row * lanes)
            else:
                places[node] = Place("state", rows[node.attr] * lanes)
    return places


def _emit_reduce(frame: CallFrame, pass_: Pass) -> None:
    (node,) = pass_.nodes
    kind, (axis,) = node.attr
    sites, lanes = node.args[0].sites, frame.lanes if node.per_path else 1
    shape = math.prod(sites[:axis]), sites[axis], math.prod(sites[axis + 1 :]) * lanes
    emit_reduction(kind, frame.plane(node.args[0]), frame.plane(node), shape, frame.member)


def _emit_transform(frame: CallFrame, pass_: Pass) -> None:
    from pyxspde.kernels.transforms import filter_plan, fourier_plan

    (node,) = pass_.nodes
    f, build, graph = frame.f, frame.build, frame.graph
    null = Value(f, "ptr", "null")
    operands = [arg for arg in node.args if arg is not graph.zero]
    lanes, real_in = frame.lanes if node.per_path else 1, len(operands) == 1
    if node.op == "fourier":
        axes, inverse = node.attr
        plan, table = fourier_plan(node.sites, axes, inverse, lanes=lanes, real_in=real_in), null
    else:
        bases, slot, _ = node.attr
        real_out = len(node.args) == 1
        slots = (slot.plain, slot.carried) if isinstance(slot, Slots) else (slot,)
        multipliers = [graph.multipliers[n] for n in slots]
        plan = filter_plan(node.sites, bases, lanes, real_in, real_out, multipliers)

        def table_for(slot: int) -> Value:
            key = ("table", id(plan), slot)
            word = build.pool.find(key)
            if word is None:
                word = build.pool.array(key, plan.table(graph.multipliers[slot]))
            return frame.word("ptr", word)

        if isinstance(slot, Slots):
            table = f.select(frame.plain > 0, table_for(slot.plain), table_for(slot.carried))
        else:
            table = table_for(slot)

    build.shared = max(build.shared, plan.shared_size)
    build.private = max(build.private, plan.private_size)
    planes = [[*map(frame.plane, nodes), null][:2] for nodes in (operands, pass_.writes)]
    scratch = [
        f.load("ptr", frame.pointers["member"], n) for n in (threads.SHARED, threads.PRIVATE)
    ]
    for n, stage in enumerate(plan.passes):
        if n:
            threads.wait(frame.member)
        callee = frame.word("ptr", build.pool.address((id(plan), n), stage.address, plan))
        items = [f.constant("i64", end) for end in threads.share(frame.member, stage.items)]
        f.call("void", callee, *planes[0], *planes[1], table, *scratch, *items)


def _emit_matrix(frame: CallFrame, pass_: Pass) -> None:
    (node,) = pass_.nodes
    offsets = ([frame.places[x].offset for x in nodes] for nodes in (node.args, pass_.writes))
    tables = enumerate(tabulate(node.attr, *offsets))
    integers, weights = (frame.word("ptr", frame.build.pool.array((node, n), x)) for n, x in tables)

    def multiply(index: Value, lanes: int) -> None:
        base = frame.f.offset(frame.pointers["work"], index)
        emit_weighted_sums(doubles(lanes), base, integers, weights)

    width = frame.lanes if frame.lanes > 1 else jit.vector_width()
    emit_flat_loop(frame.f, math.prod(node.sites) * frame.lanes, width, frame.member, multiply)


_EMITTERS = {
    "matrix": _emit_matrix,
    "product": emit_product,
    "join": emit_join,
    "loop": emit_loop,
    "reduce": _emit_reduce,
    "transform": _emit_transform,
}
