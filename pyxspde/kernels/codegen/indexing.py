"""How a loop over sites finds its operands: broadcasts, takes, and where vectors can be used."""

import math
from collections.abc import Iterable

import attrs
import numpy as np

from pyxspde.kernels.graph import Node, Sites


@attrs.frozen
class Access:
    """At loop indices i, an operand is at site ``start + Σ strides[n] * picks[n][i[n]]``.

    A pick of ``None`` is the index itself.
    """

    start: int
    strides: tuple[int, ...]
    picks: tuple[tuple[int, ...] | None, ...]


def plan_accesses(sites: Sites, operands: Iterable[Node]) -> tuple[list[int], dict[Node, Access]]:
    """Return the lengths of the fewest nested loops over the sites, and each operand's access."""
    accesses = {node: _access(node) for node in operands}
    lengths: list[int] = []
    axes: list[int] = []
    for axis, length in enumerate(sites):
        if length == 1:
            continue
        if axes and all(_runs_on(x, axes[-1], axis, length) for x in accesses.values()):
            lengths[-1] *= length
            axes[-1] = axis
        else:
            lengths.append(length)
            axes.append(axis)
    return lengths, {
        node: Access(x.start, tuple(x.strides[n] for n in axes), tuple(x.picks[n] for n in axes))
        for node, x in accesses.items()
    }


def access_of_gather(node: Node) -> Access | None:
    """Return how a loop reads a gather, if it has one argument and each axis moves by itself."""
    if len(node.args) > 1:
        return None
    index = node.attr.index
    start, lines = int(index.flat[0]), []
    for axis in range(index.ndim):
        lines.append(
            index[tuple(slice(None if n == axis else 1) for n in range(index.ndim))] - start
        )
    if (sum(lines) + start != index).any():
        return None
    strides, picks = [], []
    for line in map(np.ravel, lines):
        step = int(line[-1]) // max(len(line) - 1, 1)
        is_even = step >= 0 and (line == step * np.arange(len(line))).all()
        strides.append(step if is_even else 1)
        picks.append(None if is_even else tuple(line.tolist()))
    return Access(start, tuple(strides), tuple(picks))


def _access(node: Node) -> Access:
    if node.op == "gather" and (access := access_of_gather(node)):
        return access
    picks: list[tuple[int, ...] | None] = [None] * len(node.sites)
    while node.op == "take":
        axis, indices = node.attr
        later = picks[axis]
        picks[axis] = indices if later is None else tuple(indices[n] for n in later)
        node = node.args[0]
    start, strides = 0, []
    for axis, pick in enumerate(picks):
        stride = math.prod(node.sites[axis + 1 :]) if node.sites[axis] > 1 else 0
        if pick is not None and len(pick) == 1:
            start, stride, picks[axis] = start + stride * pick[0], 0, None
        strides.append(stride)
    return Access(start, tuple(strides), tuple(picks))


def _runs_on(access: Access, outer: int, inner: int, length: int) -> bool:
    """Say whether two axes can be walked as one."""
    unpicked = access.picks[outer] is None and access.picks[inner] is None
    return unpicked and access.strides[outer] == access.strides[inner] * length


def contiguous_span(length: int, accesses: Iterable[Access]) -> range:
    """Return the longest stretch of the last loop in which each operand is contiguous or fixed."""
    follows = np.ones(length - 1, bool)
    for access in accesses:
        if access.strides[-1] > 1:
            return range(0)
        if access.picks[-1] is not None:
            follows &= np.diff(access.picks[-1]) == 1
    edges = np.concatenate([[0], np.flatnonzero(~follows) + 1, [length]])
    longest = np.argmax(np.diff(edges))
    return range(int(edges[longest]), int(edges[longest + 1]))


def shift_of(access: Access) -> int | None:
    """Return s if the last loop reads site i + s at index i, held at one end at most."""
    if access.strides[-1] > 1:
        return None
    if access.picks[-1] is None or not access.strides[-1]:
        return 0
    pick = np.array(access.picks[-1])
    for shift in (pick[0], pick[-1] - len(pick) + 1):
        if np.array_equal(pick, np.clip(np.arange(len(pick)) + shift, pick[0], pick[-1])):
            return int(shift)
    return None
