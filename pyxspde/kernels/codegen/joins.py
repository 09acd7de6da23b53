"""Emits a gather that no loop can index: a copy of stretches of memory, listed in a table."""

import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.codegen import threads
from pyxspde.kernels.codegen.frame import Build, CallFrame
from pyxspde.kernels.codegen.row_passes import doubles
from pyxspde.kernels.codegen.schedule import Pass
from pyxspde.kernels.gathers import origins

# Sites in the longest stretch, so that threads can share a long one.
_LONGEST = 2048


def emit_join(frame: CallFrame, pass_: Pass) -> None:
    (node,) = pass_.nodes
    lanes, pool = frame.lanes if node.per_path else 1, frame.build.pool
    which, site = (x.ravel() for x in origins(node))
    places = [frame.places[arg] for arg in node.args]
    sources = np.array([place.offset for place in places])[which] + site * lanes
    for space in dict.fromkeys(place.space for place in places):
        targets = np.flatnonzero(np.array([place.space == space for place in places])[which])
        own = sources[targets]
        follows = (np.diff(targets) == 1) & (np.diff(own) == lanes) & (targets[1:] % _LONGEST > 0)
        starts = np.concatenate([[0], np.flatnonzero(~follows) + 1])
        counts = np.diff(starts, append=len(targets))
        stretches = np.column_stack([own[starts], targets[starts] * lanes, counts * lanes])
        table = np.concatenate([[len(starts)], stretches.ravel()]).astype(np.int64)
        words = frame.word("ptr", pool.array((node, space), table))
        pointers = frame.pointers[space], frame.plane(node), words, frame.pointers["member"]
        frame.f.call("void", _copier(frame.build, lanes), *pointers)


def _copier(build: Build, lanes: int) -> str:
    """Define a function that takes a count, then each stretch's source, target and length."""
    name = f"copy_stretches_{lanes}"
    if name in build.module.functions:
        return name
    f = build.module.function(name, ["ptr"] * 4, internal=True)
    source, target, table, member = f.arguments
    width = lanes if lanes > 1 else jit.vector_width()
    share = threads.share(member if build.tiling.shares_loops else None, f.load("i64", table))
    with f.loop(*share) as stretches:
        first, to, length = (f.load("i64", table, stretches.index * 3 + n) for n in (1, 2, 3))
        whole = length if lanes > 1 else length // width * width
        for start, stop, step in ((0, whole, width), (whole, length, 1))[: 1 + (lanes == 1)]:
            with f.loop(start, stop, step) as loop:
                f.store(f.load(doubles(step), source, first + loop.index), target, to + loop.index)
    return name
