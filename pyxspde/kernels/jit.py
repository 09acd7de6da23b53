"""Turns LLVM IR text into machine code for this CPU, and keeps it while it is in use."""

import contextlib
import ctypes
import functools
import hashlib
import os
import threading
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import attrs

# Room for the kernels of a whole ``solve``, while a long scan cannot keep code without bound.
CACHED_LIBRARIES = 256

_CTYPES: dict[str, Any] = {
    "p": ctypes.c_void_p,
    "i": ctypes.c_int64,
    "d": ctypes.c_double,
    "v": None,
}


@attrs.frozen
class Target:
    """A kind of CPU, in LLVM's terms."""

    triple: str
    cpu: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def width(self) -> int:
        """Doubles in one vector register."""
        return 8 if self.has("avx512f") else 4 if self.has("avx") else 2

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")


class Library:
    """The machine code of one module. It is freed when nothing refers to this object.

    An address does not count as a reference: whoever keeps one must keep the library too.
    """

    def __init__(self, engine: Any) -> None:
        self._engine = engine

    def address(self, name: str) -> int:
        address = self._engine.get_function_address(name)
        if not address:
            raise KeyError(f"The compiled module has no function {name!r}")
        return int(address)

    def function(self, name: str, arguments: str, result: str = "v") -> Any:
        """Return a callable that releases the GIL and keeps this library alive.

        Types are letters: p for a pointer (an address), i for i64, d for double, v for void.
        """
        prototype = ctypes.CFUNCTYPE(_CTYPES[result], *(_CTYPES[kind] for kind in arguments))
        function: Any = prototype(self.address(name))
        function.library = self
        return function


_lock = threading.RLock()
_cache: OrderedDict[tuple[bytes, Target, int], Library] = OrderedDict()
_compilations = 0
_chosen_target: Target | None = None


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def host_target() -> Target:
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Not every system tells; the CPU's name then implies them.
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


@functools.cache
def named_target(name: str) -> Target:
    """Return "host", "avx2", "sse2" or "aarch64", to test code for other CPUs."""
    host = host_target()
    x86 = host.triple if host.is_x86 else "x86_64-unknown-linux-gnu"
    targets = {
        "host": host,
        "avx2": Target(x86, "haswell", "+avx,+avx2,+fma"),
        "sse2": Target(x86, "x86-64", "+sse2"),
        "aarch64": Target("aarch64-unknown-linux-gnu", "generic", "+neon"),
    }
    if name not in targets:
        raise ValueError(f"PYXSPDE_CPU must be one of {', '.join(targets)}, not {name!r}")
    return targets[name]


def can_run(target: Target) -> bool:
    host = host_target()
    needed = [feature[1:] for feature in target.features.split(",") if feature.startswith("+")]
    return target.triple == host.triple and all(host.has(feature) for feature in needed)


def current_target() -> Target:
    """Return the target that ``use_target`` names, or else ``PYXSPDE_CPU``, or else this CPU."""
    return _chosen_target or named_target(os.environ.get("PYXSPDE_CPU") or "host")


@contextlib.contextmanager
def use_target(name: str) -> Iterator[Target]:
    """Generate code for a named target within the block, in every thread."""
    global _chosen_target
    previous, _chosen_target = _chosen_target, named_target(name)
    try:
        yield _chosen_target
    finally:
        _chosen_target = previous


def vector_width() -> int:
    """Doubles in one vector register of the current target."""
    return current_target().width


def compile_count() -> int:
    """How many modules this process has compiled, not counting those found in the cache."""
    return _compilations


def compile_ir(text: str, effort: int = 2) -> Library:
    """Compile a module for the current target, or find it in the cache.

    ``effort`` is the code generator's level, 0 to 3. The text should be close to the wanted
    code: stack slots become registers and ``alwaysinline`` is obeyed, but nothing is unrolled
    or vectorised.
    """
    global _compilations
    target = current_target()
    key = (hashlib.sha256(text.encode()).digest(), target, effort)
    with _lock:
        if key not in _cache:
            if not can_run(target):
                raise RuntimeError(f"Code for {target.cpu} ({target.triple}) cannot run here")
            _cache[key] = _load(_emit(text, target, effort, "emit_object"), target)
            _compilations += 1
            if len(_cache) > CACHED_LIBRARIES:
                _cache.popitem(last=False)
        _cache.move_to_end(key)
        return _cache[key]


def assembly(text: str, effort: int = 2) -> str:
    """Return a module's assembly for the current target, which need not be able to run here."""
    with _lock:
        _llvm().initialize_all_targets()
        _llvm().initialize_all_asmprinters()
        return str(_emit(text, current_target(), effort, "emit_assembly"))


def _machine(target: Target, effort: int) -> Any:
    kind = _llvm().Target.from_triple(target.triple)
    return kind.create_target_machine(target.cpu, target.features, opt=effort, jit=True)


def _emit(text: str, target: Target, effort: int, emitter: str) -> Any:
    llvm = _llvm()
    # A context of its own lets a module's types and constants be freed with it.
    with (
        _machine(target, effort) as machine,
        llvm.create_context() as context,
        llvm.parse_assembly(text, context) as module,
    ):
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        module.verify()
        with (
            llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()) as builder,
            llvm.create_new_module_pass_manager() as passes,
        ):
            passes.add_always_inliner_pass()
            passes.add_sroa_pass()
            passes.add_dead_code_elimination_pass()
            passes.add_global_dead_code_eliminate_pass()
            passes.run(module, builder)
        return getattr(machine, emitter)(module)


def _load(code: bytes, target: Target) -> Library:
    llvm = _llvm()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(target, 0))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return Library(engine)
