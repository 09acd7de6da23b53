"""Evaluates a graph on NumPy arrays: the reference for what each operation means."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyxspde.kernels import arrays
from pyxspde.kernels.graph import POINTWISE, Graph, Node, live_nodes
from pyxspde.kernels.maths import hashing
from pyxspde.kernels.matrix import times_along


class Interpreter:
    """Computes some nodes of a graph, as often as needed."""

    def __init__(self, graph: Graph, values: Sequence[Node]) -> None:
        self._graph = graph
        self._values = list(values)
        self._nodes = live_nodes(values)
        last_user = {arg: node for node in self._nodes for arg in node.args}
        for value in values:
            last_user.pop(value, None)
        self._finished_by: dict[Node, list[Node]] = {}
        for arg, node in last_user.items():
            self._finished_by.setdefault(node, []).append(arg)

    def __call__(self, inputs: Mapping[str, Any]) -> list[np.ndarray]:
        """Return each value as an array that broadcasts to (sites..., paths).

        An input is a number, or an array (components..., sites..., paths).
        """
        known: dict[Node, Any] = {}
        with np.errstate(all="ignore"):
            for node in self._nodes:
                known[node] = self._compute(node, [known[arg] for arg in node.args], inputs)
                for arg in self._finished_by.get(node, ()):
                    del known[arg]
        return [np.asarray(known[value]) for value in self._values]

    def _compute(self, node: Node, args: list[Any], inputs: Mapping[str, Any]) -> Any:
        op, attr, graph = node.op, node.attr, self._graph
        if op == "select":
            return np.where(*args)
        if op in ("erf", "erfc"):
            import scipy.special

            return getattr(scipy.special, op)(*args)
        if op == "keyed_uniform":
            return hashing.on_arrays(*args)
        if op in POINTWISE:
            return getattr(np, op)(*args)
        if op == "input":
            name, component, part = attr
            value = np.asarray(inputs[name])
            if node.per_path:
                value = value.reshape(-1, *node.sites, value.shape[-1])[component]
            return np.asarray(value.imag if part else value.real, float)
        if op in ("const", "scalar"):
            return attr if op == "const" else graph.scalars[attr]
        if op == "table":
            return graph.tables[attr][..., None]
        if op == "lookup":
            table = graph.tables[attr]
            return table[np.clip(np.nan_to_num(args[0]), 0, len(table) - 1).astype(np.int64)]
        if op == "search":
            x = np.fmax(args[0], -np.inf)
            return np.maximum(np.searchsorted(graph.tables[attr], x, "right") - 1.0, 0)
        if op == "call_out":
            return attr.on_planes(args, graph.uniform)
        if op == "part" and node.args[0].op == "call_out":
            return args[0][attr]
        if op == "part":
            return args[0].imag if attr else args[0].real
        if op == "take":
            return args[0].take(attr[1], axis=attr[0])
        if op == "gather":
            paths = max(np.shape(x)[-1] if np.ndim(x) else 1 for x in args)
            flat = [
                np.broadcast_to(x, (*arg.sites, paths)).reshape(-1, paths)
                for x, arg in zip(args, node.args, strict=True)
            ]
            return (flat[0] if len(flat) == 1 else np.concatenate(flat))[attr.index]
        if op == "product":
            return times_along(attr[1].values, args[0], attr[0])
        if op == "reduce":
            return getattr(np, attr[0])(args[0], axis=attr[1], keepdims=True)
        if op == "over_paths":
            terms = np.broadcast_to(args[0], (*node.sites, attr[1]))
            return getattr(np, attr[0])(terms, axis=-1, keepdims=True)
        field = np.asarray(args[0] if len(args) == 1 else args[0] + 1j * args[1])
        field = np.broadcast_to(field, np.broadcast_shapes(field.shape, (*node.sites, 1)))
        if op == "fourier":
            return arrays.fourier(field, [axis - field.ndim for axis in attr[0]], attr[1])
        return arrays.mode_filter(field, attr[0], graph.multipliers[attr[1]][..., None], attr[2])
