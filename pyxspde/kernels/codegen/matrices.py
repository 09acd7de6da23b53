"""Finds long weighted sums of single components in a graph, and runs them as loops over tables.

On a lattice, or written as a double loop, a dense coupling of n components is traced as n²
multiplications. Unrolled, they would take minutes to compile and not fit in the instruction cache.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

import attrs
import numpy as np

from pyxspde.kernels.codegen.rewriting import same_shape, with_arguments
from pyxspde.kernels.graph import Graph, Node, live_nodes
from pyxspde.kernels.ir import Value

# Sums shorter than this, or fewer terms than this in all, are quicker as straight code.
_SHORTEST_ROW = 8
_FEWEST_TERMS = 1000
# Rows summed side by side, which share the loads of their common operands.
_BLOCK = 8


@attrs.frozen(eq=False)
class ConstantMatrix:
    """The attribute of a "matrix" node: for each result, a weight by the number of the operand."""

    rows: list[dict[int, float]]


@attrs.frozen
class _Sum:
    """Σ weight × operand, and the signed terms that have another shape."""

    weights: dict[Node, float]
    rest: list[tuple[int, Node]]

    @property
    def operands(self) -> list[Node]:
        return [*self.weights, *(node for _, node in self.rest)]


def gather_matrices(graph: Graph, values: Sequence[Node]) -> list[Node]:
    """Replace long weighted sums by the parts of "matrix" nodes."""
    nodes = live_nodes(values)
    if len(nodes) < _FEWEST_TERMS:
        return list(values)
    uses = Counter([*values, *(arg for node in nodes for arg in node.args)])
    needed, sums = set(values), {}
    for node in reversed(nodes):
        if node in needed:
            if node.op in ("add", "subtract") and node.per_path:
                found = _flatten(graph, node, uses)
                if len(found.weights) >= _SHORTEST_ROW:
                    sums[node] = found
            needed.update(sums[node].operands if node in sums else node.args)
    if sum(len(found.weights) for found in sums.values()) < _FEWEST_TERMS:
        return list(values)

    # Sums with equally many others before them cannot depend on one another.
    depth: dict[Node, int] = {}
    layers: dict[int, list[Node]] = defaultdict(list)
    for node in nodes:
        if node in needed:
            operands = sums[node].operands if node in sums else node.args
            depth[node] = max((depth[x] for x in operands), default=0) + (node in sums)
            layers[depth[node]].append(node)

    rebuilt: dict[Node, Node] = {}
    for _, layer in sorted(layers.items()):
        for sites in dict.fromkeys(node.sites for node in layer if node in sums):
            rows = {node: sums[node] for node in layer if node in sums and node.sites == sites}
            rebuilt |= _as_matrix(graph, rows, rebuilt)
        for node in layer:
            if node not in sums:
                rebuilt[node] = with_arguments(graph, node, tuple(rebuilt[x] for x in node.args))
    return [rebuilt[value] for value in values]


def _flatten(graph: Graph, root: Node, uses: Counter[Node]) -> _Sum:
    found, pending = _Sum(defaultdict(float), []), [(1, root)]
    while pending:
        sign, node = pending.pop()
        op, args = node.op, node.args
        if not same_shape(node, root):
            found.rest.append((sign, node))
        elif op == "negative":
            pending.append((-sign, args[0]))
        elif op in ("add", "subtract") and (node is root or uses[node] == 1):
            pending += [(sign if op == "add" else -sign, args[1]), (sign, args[0])]
        elif op == "multiply" and "scalar" in (args[0].op, args[1].op):
            factor, operand = args if args[0].op == "scalar" else args[::-1]
            found.weights[operand] += sign * graph.scalars[factor.attr]
        else:
            found.weights[node] += sign
    return found


def _as_matrix(graph: Graph, sums: dict[Node, _Sum], rebuilt: dict[Node, Node]) -> dict[Node, Node]:
    columns: dict[Node, int] = {}
    rows = [
        {columns.setdefault(x, len(columns)): weight for x, weight in found.weights.items()}
        for found in sums.values()
    ]
    sites = next(iter(sums)).sites
    whole = graph.node(
        "matrix", tuple(rebuilt[x] for x in columns), ConstantMatrix(rows), sites, True
    )
    results = {}
    for n, (node, found) in enumerate(sums.items()):
        total = graph.node("part", (whole,), n, sites, True)
        for sign, term in found.rest:
            total = graph.apply("add" if sign > 0 else "subtract", total, rebuilt[term])
        results[node] = total
    return results


def tabulate(
    matrix: ConstantMatrix, sources: Sequence[int], targets: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the integers and the weights that ``emit_weighted_sums`` reads, given planes' offsets.

    The integers are the number of blocks, then for each block a counted list of the operands
    that all its rows have, and for each row a counted list of its others and its target.
    """
    starts = range(0, len(targets), _BLOCK)
    integers, weights = [len(starts)], []
    for start in starts:
        block = [min(n, len(targets) - 1) for n in range(start, start + _BLOCK)]
        rows = [matrix.rows[n] for n in block]
        common = set(rows[0]).intersection(*rows)
        integers += [len(common), *(sources[column] for column in sorted(common))]
        weights += [row[column] for column in sorted(common) for row in rows]
        for n, row in zip(block, rows, strict=True):
            own = [column for column in row if column not in common]
            integers += [len(own), *(sources[column] for column in own), targets[n]]
            weights += [row[column] for column in own]
    return np.array(integers, np.int64), np.array(weights)


def emit_weighted_sums(kind: str, base: Value, integers: Value, weights: Value) -> None:
    """Emit a product of values of type ``kind``, at the tabulated offsets from ``base``."""
    f = base.function

    def add_terms(totals: list[Value], integers: Value, weights: Value) -> list[Value]:
        """Return the totals with a counted list added, then both pointers moved past it."""
        count = f.load("i64", integers)
        with f.loop(0, count, carry=totals) as terms:
            operand = f.load(kind, base, f.load("i64", integers, terms.index + 1))
            first = f.offset(weights, terms.index * len(totals))
            terms.next = [
                f.fma(f.load("double", first, n), operand, total)
                for n, total in enumerate(terms.values)
            ]
        moved = f.offset(integers, count + 1, "i64"), f.offset(weights, count * len(totals))
        return [*terms.values, *moved]

    with f.loop(
        0, f.load("i64", integers), carry=[f.offset(integers, 1, "i64"), weights]
    ) as blocks:
        *totals, integers, weights = add_terms([f.constant(kind, 0.0)] * _BLOCK, *blocks.values)
        for total in totals:
            total, integers, weights = add_terms([total], integers, weights)
            f.store(total, base, f.load("i64", integers))
            integers = f.offset(integers, 1, "i64")
        blocks.next = [integers, weights]
