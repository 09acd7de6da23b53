"""Threads that run one kernel together, each taking its share of every loop."""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable, Sequence

import numpy as np

from pyxspde.kernels.ir import Function, Module, Operand, Value

# The words of the record that each thread is given.
MEMBER_WORDS = 8
RANK, SIZE, BARRIER, YIELD, SHARED, PRIVATE, NOISE_STATE = range(7)
# The words of a barrier. Waiting threads do not read the line that arriving ones write.
BARRIER_WORDS = 24
_ARRIVED, _GENERATION, _ABANDONED = 0, 16, 17
# A short wait is cheapest as a spin. In a long one, the thread awaited may need this core.
_SPINS_BEFORE_YIELDING = 2000


@functools.cache
def yield_address() -> int:
    """Return the address of the system's function that gives up the rest of a time slice."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def share(member: Value | None, items: Operand) -> tuple[Operand, Operand]:
    """Emit this thread's range of some items. Without a member, that is all of them."""
    if member is None:
        return 0, items
    f = member.function
    rank, size = f.load("i64", member, RANK), f.load("i64", member, SIZE)
    return rank * items // size, (rank + 1) * items // size


def wait(member: Value | None) -> None:
    """Emit a wait until every thread of the call has come this far."""
    if member is not None:
        f = member.function
        if "barrier" not in f.module.functions:
            _define_barrier(f.module)
        f.call("void", "barrier", member)


def _define_barrier(module: Module) -> None:
    f = module.function("barrier", ["ptr"], internal=True)
    member = f.arguments[0]
    size = f.load("i64", member, SIZE)
    with f.when(size > 1):
        barrier = f.load("ptr", member, BARRIER)
        arrived, generation, abandoned = (
            f.offset(barrier, word, "i64") for word in (_ARRIVED, _GENERATION, _ABANDONED)
        )
        present = _read(f, generation)
        earlier = f.emit("i64", f"atomicrmw add {arrived.typed}, i64 1 acq_rel")
        with f.when(f.compare("==", earlier + 1, size)):
            f.line(f"store atomic i64 0, {arrived.typed} monotonic, align 8")
            f.line(f"store atomic {(present + 1).typed}, {generation.typed} release, align 8")

        spins = f.stack("i64")
        f.store(f.constant("i64", 0), spins)
        f.line("br label %spin")
        f.begin("spin")
        count = f.load("i64", spins) + 1
        f.store(count, spins)
        with f.when(count > _SPINS_BEFORE_YIELDING):
            f.call("i32", f.load("ptr", member, YIELD))
        passed = f.compare("!=", _read(f, generation), present) | (_read(f, abandoned) > 0)
        f.line(f"br {passed.typed}, label %passed, label %spin")
        f.begin("passed")


def _read(f: Function, address: Value) -> Value:
    return f.emit("i64", f"load atomic i64, {address.typed} acquire, align 8")


def _present_core() -> int | None:
    return ctypes.CDLL(None).sched_getcpu() if sys.platform == "linux" else None


def _avoid_core(core: int | None) -> None:
    """Keep this thread off a core, if it may use another.

    Linux often starts a thread beside its parent, and is slow to part two that yield to each other.
    """
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            if others := os.sched_getaffinity(0) - {core}:
                os.sched_setaffinity(0, others)


def run_together(run: Callable[[int], None], members: Sequence[int], barrier: np.ndarray) -> None:
    """Call ``run`` on each member at once, the first in this thread."""
    barrier[:] = 0
    started, core = [], _present_core()

    def help_with(member: int) -> None:
        _avoid_core(core)
        run(member)

    try:
        for member in members[1:]:
            started.append(threading.Thread(target=help_with, args=(member,), daemon=True))
            started[-1].start()
        run(members[0])
    except BaseException:
        # The others would otherwise wait for ever for a thread that never came.
        barrier[_ABANDONED] = 1
        raise
    finally:
        for thread in started:
            if thread.ident is not None:
                thread.join()
