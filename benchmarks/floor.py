"""A lower bound on a step's cost: the parts that it must run, each alone and in the cache.

A step draws its normals and, along each axis of a lattice, takes every line to its modes and back.
Here one small batch of each is made over and over, by the code that the step calls. That leaves
out the equation itself, the outputs, and the traffic with memory that a whole lattice has.
"""

import math
import time
from collections.abc import Sequence

import numpy as np
from cases import CASES, Case
from timing import best_times

from pyxspde.kernels import jit
from pyxspde.kernels.arrays import ArraySpec
from pyxspde.kernels.ir import Module
from pyxspde.kernels.program import NoiseLayout
from pyxspde.kernels.transforms import filter_plan
from pyxspde.kernels.transforms.lines import LANES, aligned_zeros
from pyxspde.noise.source import NoiseSource

# The address of a function, and its arguments, which are all addresses or integers.
Call = tuple[int, Sequence[int]]


def _seconds(calls: Sequence[Call], turns: int) -> float:
    """Time one turn of some native calls, in a compiled loop so that Python adds nothing."""
    module = Module()
    f = module.function("repeat", [])
    with f.loop(0, turns):
        for address, arguments in calls:
            callee = f.emit("ptr", f"inttoptr i64 {address} to ptr")
            f.call("void", callee, *(f.constant("i64", argument) for argument in arguments))
    run = jit.compile_ir(str(module)).function("repeat", "")
    # A virtual machine's CPU clock can lose much of so short a run. The wall clock only adds.
    return best_times([run], 50, time.perf_counter)[0] / turns


def _seconds_per_normal(lanes: int, rows: int = 64) -> float:
    layout = NoiseLayout(steps=1, normals=(ArraySpec((rows,), ()),))
    native = NoiseSource(layout, seed=0).native(lanes)
    arrays = aligned_zeros((native.state_bytes,)), np.arange(lanes), aligned_zeros((rows * lanes,))
    state, paths, out = (array.ctypes.data for array in arrays)
    _seconds([(native.prepare, [native.context, state, paths])], 1)
    fill = (native.fill, [native.context, state, 0, 0, 1, 0, rows, out, rows * lanes])
    return _seconds([fill], 500) / (rows * lanes)


def _seconds_per_site(case: Case, sites: int) -> float:
    """Time the filter along one axis, on as many lines as it takes side by side."""
    basis, real = "DD" if case.dirichlet else "periodic", not case.is_complex
    plan = filter_plan([sites], [basis], LANES, real, real)
    size = sites * LANES
    re, im = aligned_zeros((2, size + 72))
    scratch = [aligned_zeros((count,)) for count in (plan.shared_size, plan.private_size)]
    arrays = [re, im, re, im, plan.table(np.array(1.0)), *scratch]
    pointers = [array.ctypes.data for array in arrays]
    calls = [(step.address, [*pointers, 0, step.items]) for step in plan.passes]
    return _seconds(calls, math.ceil(5e5 / size)) / size


def floor(name: str) -> dict[str, float]:
    """Return the seconds of each part, for one step of one site of one path."""
    case = CASES[name]
    per_normal = min(_seconds_per_normal(lanes) for lanes in (8, 16, 32))
    return {
        "noise": case.noises * per_normal,
        "transforms": sum(_seconds_per_site(case, sites) for sites in case.sites),
    }
