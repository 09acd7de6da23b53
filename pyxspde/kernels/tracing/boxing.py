"""Decides when ``np.array([x, y])`` may hold tracers as objects.

NumPy offers no hook for ``np.array``. An object array of tracers does arithmetic correctly, but
its shape stops short and its ``.real`` is itself, and neither can be intercepted. So the calling
code is read first, and refused if it goes on to use anything that could notice.
"""

import dis
import functools
import itertools
from types import CodeType, FrameType
from typing import Any

import numpy as np

from pyxspde.kernels.arrays import Untraceable

_HARMLESS = {"array", "asarray", "stack", "where", "conj", "copy", "pi", "e", "inf", "nan"}
_SEE_DTYPE = {"dtype", "astype", "result_type", "zeros_like", "ones_like", "empty_like"}
_SEE_PARTS = {"real", "imag", "angle", "iscomplexobj", "isrealobj", "linalg", "var", "std"}


def check_boxing(tracer: Any, dtype: Any, caller: FrameType) -> None:
    """Raise ``Untraceable`` unless ``caller`` may turn a tracer into an array."""
    if _package(caller) in ("numpy", "scipy"):
        raise Untraceable(f"{_package(caller)}'s {caller.f_code.co_name} cannot be traced")
    if dtype is not None and np.dtype(dtype).kind != "O":
        raise Untraceable(
            "a field was stored in a plain array; np.zeros_like(a), np.stack, .astype and lists "
            "of components can be traced, unlike np.zeros(shape) and np.array(..., dtype=...)"
        )
    names: set[str] = set()
    frame: FrameType | None = caller
    while frame and _package(frame) != "pyxspde" and id(frame) != tracer.trace.entered_from:
        names |= _array_names_after(frame.f_code, frame.f_lasti)
        frame = frame.f_back
    if not tracer.shape:
        names &= _SEE_DTYPE | _SEE_PARTS
    if tracer.dtype.kind != "c":
        names -= {"real", "imag"}
    if names:
        raise Untraceable(
            f"np.array or np.asarray of a field was followed by .{min(names)}; "
            "np.stack can be traced"
        )


def _package(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


@functools.lru_cache(maxsize=256)
def _array_names_after(code: CodeType, offset: int) -> frozenset[str]:
    """Return the attributes of NumPy and its arrays that code may use after an instruction."""
    steps = list(dis.get_instructions(code))
    loops = [step for step in steps if "JUMP_BACKWARD" in step.opname and step.offset > offset]
    start = min([offset, *(step.argval for step in loops)])
    # An argument that is never rebound was there before the object array.
    older = set(code.co_varnames[: code.co_argcount])
    for step in steps:
        if step.opname.startswith("STORE_"):
            older -= set(step.argval) if isinstance(step.argval, tuple) else {step.argval}
    names = {
        step.argval
        for previous, step in itertools.pairwise(steps)
        if step.offset > start
        and step.opname in ("LOAD_ATTR", "LOAD_METHOD")
        and not (
            previous.opname.startswith(("LOAD_FAST", "LOAD_DEREF")) and previous.argval in older
        )
    }
    return frozenset(
        name
        for name in names - _HARMLESS
        if (hasattr(np.ndarray, name) or name in vars(np) or name in _SEE_PARTS)
        and not isinstance(vars(np).get(name), np.ufunc)
    )
