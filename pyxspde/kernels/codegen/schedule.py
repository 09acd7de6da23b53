"""Cuts a routine's graph into passes: fused pointwise loops, and what lies between them."""

from collections.abc import Sequence

import attrs

from pyxspde.kernels.codegen.indexing import access_of_gather
from pyxspde.kernels.codegen.ordering import interleave
from pyxspde.kernels.codegen.rewriting import rebuild, same_shape
from pyxspde.kernels.codegen.sparse_terms import expand_rows
from pyxspde.kernels.graph import FIXED, TRANSFORMS, Graph, Node, Sites

# LLVM's time grows faster than a block's length, so longer stretches are split.
LONGEST_LOOP = 1000
# The operations that are a pass by themselves.
_WHOLE = TRANSFORMS | {"reduce", "matrix", "product", "join"}
# These are only ways to index their argument. A gather that no loop can index becomes a "join".
_INDEXING = {"take", "gather"}


@attrs.frozen
class Pass:
    """One pass over memory.

    Attributes:
        kind: "loop", "reduce", "matrix", "product", "join" or "transform".
        nodes: What is computed, in order; one node unless this is a loop.
        reads: The stored nodes that it needs, each with whether a result may overwrite it.
        writes: The nodes that it stores. Those of a loop may include reductions of its nodes.
    """

    kind: str
    nodes: list[Node]
    reads: dict[Node, bool]
    writes: list[Node]


@attrs.frozen
class Schedule:
    """Passes in order, and a node of its own for each result."""

    passes: list[Pass]
    values: list[Node]


def source_of(node: Node) -> Node:
    """Return the node that is loaded to read this one."""
    while node.op in _INDEXING:
        node = node.args[0]
    return node


def copy_of(graph: Graph, node: Node, sites: Sites, per_path: bool, tag: int = -1) -> Node:
    """Return a pointwise node that broadcasts another. Tags tell equal copies apart."""
    return graph.node("copy", (node,), (tag, per_path), sites, per_path)


def make_schedule(
    graph: Graph,
    values: Sequence[Node],
    shapes: Sequence[Sites],
    kept: Sequence[Node | None],
    lanes: int,
) -> Schedule:
    """Schedule the computation of one plane of each shape, for a tile of so many lanes.

    ``kept`` has, for each plane, the input that is already in its place, if any.
    """
    values = _with_whole_operands(graph, expand_rows(graph, values, lanes))
    seen: set[Node] = set()
    for n, (value, sites) in enumerate(zip(values, shapes, strict=True)):
        is_read = value.op == "input" or value.op in _INDEXING
        computed = not is_read and value.per_path and value.sites == sites
        if value is not kept[n] and (value in seen or not computed):
            values[n] = copy_of(graph, value, sites, True, n)
        seen.add(value)

    groups = _groups(values)
    reductions = _reductions_within_loops(groups) if lanes > 1 else {}
    within = {node for own in reductions.values() for node in own}
    groups = _with_terms_repeated([x for x in groups if x[0] not in within], {*values, *reductions})
    reads = [_reads(group) for group in groups]
    stored = set(values).union(*reads)
    passes = [_pass(graph, *pair, stored) for pair in zip(groups, reads, strict=True)]
    for pass_ in passes:
        pass_.writes.extend(x for node in pass_.nodes for x in reductions.get(node, ()))
    return Schedule(passes, values)


def _reductions_within_loops(groups: Sequence[list[Node]]) -> dict[Node, list[Node]]:
    """Return, by their operand, the reductions of a vector that its own loop can make.

    With paths across the lanes, that loop takes the sites in order, so no bit changes.
    """
    in_loops = {node for group in groups if group[0].op not in _WHOLE for node in group}
    found: dict[Node, list[Node]] = {}
    for node, *_ in groups:
        is_total = node.op == "reduce" and node.per_path and max(node.sites) == 1
        if is_total and node.args[0] in in_loops:
            found.setdefault(node.args[0], []).append(node)
    return found


def _with_terms_repeated(groups: Sequence[list[Node]], needed: set[Node]) -> list[list[Node]]:
    """Compute a fixed multiple of a rearranged plane in each loop that uses it.

    That is quicker than storing it, and a quantum system may have dozens of them.
    """
    terms = {
        node
        for group in groups
        for node in group
        if node.op == "multiply" and node not in needed
        if any(x.op in FIXED for x in node.args) and any(x.op in _INDEXING for x in node.args)
    }
    if not terms:
        return list(groups)
    for node in (node for group in groups for node in group):
        terms.difference_update(
            source_of(x)
            for x in node.args
            if node.op in _WHOLE or x.op in _INDEXING or not same_shape(x, node)
        )
    repeated = []
    for group in groups:
        outside = terms.difference(group)
        order: dict[Node, None] = {}
        for node in group:
            order |= dict.fromkeys([*(x for x in node.args if x in outside), node])
        repeated.append(list(order))
    return repeated


def _pass(graph: Graph, group: list[Node], reads: dict[Node, bool], stored: set[Node]) -> Pass:
    node = group[0]
    if node.op == "matrix":
        kind, count = "matrix", len(node.attr.rows)
    elif node.op in TRANSFORMS:
        kind, count = "transform", len(node.args)
    else:
        kind = node.op if node.op in _WHOLE else "loop"
        return Pass(kind, group, reads, [node for node in group if node in stored])
    parts = [graph.node("part", (node,), n, node.sites, node.per_path) for n in range(count)]
    return Pass(kind, group, reads, parts)


def _with_whole_operands(graph: Graph, values: Sequence[Node]) -> list[Node]:
    """Give the passes of one operation whole planes to read, and reduce one axis at a time."""

    def whole(arg: Node, sites: Sites, per_path: bool) -> Node:
        fits = arg.sites == sites and arg.per_path == per_path
        if fits and arg.op not in _INDEXING and arg.op not in FIXED and not _is_time(arg):
            return arg
        return copy_of(graph, arg, sites, per_path)

    def is_indexed(gather: Node, arg: Node) -> bool:
        return arg.op not in _INDEXING and access_of_gather(gather) is not None

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op == "take" and args[0].op == "gather":
            plane = whole(args[0], args[0].sites, node.per_path)
            return graph.node(node.op, (plane,), node.attr, node.sites, node.per_path)
        if node.op == "reduce":
            result = whole(args[0], args[0].sites, node.per_path)
            for axis in reversed(node.attr[1]):
                sites = (*result.sites[:axis], 1, *result.sites[axis + 1 :])
                attr = (node.attr[0], (axis,))
                result = graph.node("reduce", (result,), attr, sites, node.per_path)
            return result
        if node.op == "product" or (node.op == "gather" and not is_indexed(node, args[0])):
            planes = tuple(whole(arg, arg.sites, node.per_path) for arg in args)
            op = "join" if node.op == "gather" else node.op
            return graph.node(op, planes, node.attr, node.sites, node.per_path)
        if node.op == "matrix":
            # Its tables hold offsets into the workspace, where no input lies.
            planes = tuple(
                copy_of(graph, x, x.sites, True) if x.op in ("input", *_INDEXING) else x
                for x in args
            )
            return graph.node(node.op, planes, node.attr, node.sites, True)
        if node.op in TRANSFORMS:
            planes = tuple(
                arg if n == 1 and arg is graph.zero else whole(arg, node.sites, node.per_path)
                for n, arg in enumerate(args)
            )
            return graph.node(node.op, planes, node.attr, node.sites, node.per_path)
        return None

    return rebuild(graph, values, rule)


def _is_time(node: Node) -> bool:
    return node.op == "input" and not node.per_path


def _depth_first(values: Sequence[Node]) -> list[Node]:
    """Order the nodes so that each is computed shortly before its first use."""
    order, seen = [], set()
    pending = [(value, False) for value in reversed(values)]
    while pending:
        node, ready = pending.pop()
        if ready:
            order.append(node)
        elif node not in seen and node.op not in FIXED:
            seen.add(node)
            pending.append((node, True))
            pending.extend((arg, False) for arg in sorted(node.args, key=lambda arg: arg.id))
    return order


def _groups(values: Sequence[Node]) -> list[list[Node]]:
    """Put each node in the last pass that is early enough, and return the passes in order."""
    order = _depth_first(values)
    # How many passes must follow the one that computes a node.
    lead = dict.fromkeys(order, 0)
    for node in reversed(order):
        for arg in node.args:
            if arg in lead:
                if node.op == "part" or node.op in _INDEXING:
                    gap = 0
                elif node.op in _WHOLE or arg.op in _WHOLE or arg.op in ("part", *_INDEXING):
                    gap = 1
                else:
                    gap = 0 if same_shape(arg, node) else 1
                lead[arg] = max(lead[arg], lead[node] + gap)

    groups: dict[tuple, list[Node]] = {}
    for node in order:
        if node.op not in ("input", "part", *_INDEXING):
            alone = node.id if node.op in _WHOLE else -1
            groups.setdefault((-lead[node], alone, node.per_path, node.sites), []).append(node)
    return [
        interleave(group[start : start + LONGEST_LOOP])
        for _, group in sorted(groups.items())
        for start in range(0, len(group), LONGEST_LOOP)
    ]


def _reads(group: Sequence[Node]) -> dict[Node, bool]:
    inside = set(group)
    reads: dict[Node, bool] = {}
    for node in group:
        for arg in node.args:
            if arg not in inside and arg.op not in FIXED:
                source = source_of(arg)
                in_step = source is arg and same_shape(arg, node)
                if node.op in _WHOLE and (node.op not in TRANSFORMS or node.args.count(arg) > 1):
                    in_step = False
                reads[source] = reads.get(source, True) and in_step
    return reads
