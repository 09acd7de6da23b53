import gc
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pyxspde.kernels import jit
from pyxspde.kernels.ir import Module


def sum_of_squares(shift):
    module = Module()
    f = module.function("total", ["ptr noalias", "i64"], "double")
    data, count = f.arguments
    with f.loop(0, count, 8, carry=[f.constant("<8 x double>", 0.0)]) as loop:
        x = f.load("<8 x double>", data, loop.index) + shift
        loop.next = [f.fma(x, x, loop.values[0])]
    f.finish(sum(f.lane(loop.values[0], n) for n in range(8)))
    return str(module)


@pytest.mark.parametrize("name", ["host", "avx2", "sse2"])
@pytest.mark.parametrize("count", [0, 8, 64])
def test_loop_carries_values(name, count):
    data = np.arange(64.0)
    with jit.use_target(name) as target:
        if not jit.can_run(target):
            pytest.skip(f"this CPU cannot run {name}")
        total = jit.compile_ir(sum_of_squares(1.0)).function("total", "pi", "d")
    assert total(data.ctypes.data, count) == ((data[:count] + 1) ** 2).sum()


def test_other_targets_get_their_own_instructions():
    with jit.use_target("aarch64"):
        assert "fmla" in jit.assembly(sum_of_squares(1.0))
    with jit.use_target("avx2"):
        code = jit.assembly(sum_of_squares(1.0))
        assert jit.vector_width() == 4
    assert "ymm" in code and "zmm" not in code


def test_the_environment_may_name_the_target(monkeypatch):
    monkeypatch.setenv("PYXSPDE_CPU", "sse2")
    assert jit.vector_width() == 2
    with jit.use_target("avx2"):
        assert jit.vector_width() == 4
    monkeypatch.setenv("PYXSPDE_CPU", "avx")
    with pytest.raises(ValueError, match="PYXSPDE_CPU must be one of host, avx2"):
        jit.current_target()


def test_threads_compile_one_text_once():
    before = jit.compile_count()
    with ThreadPoolExecutor(4) as pool:
        libraries = list(pool.map(jit.compile_ir, [sum_of_squares(2.5)] * 8))
    assert jit.compile_count() == before + 1
    assert all(library is libraries[0] for library in libraries)


def test_code_outlives_the_cache_while_in_use(monkeypatch):
    monkeypatch.setattr(jit, "CACHED_LIBRARIES", 2)
    monkeypatch.setattr(jit, "_cache", type(jit._cache)())
    total = jit.compile_ir(sum_of_squares(3.0)).function("total", "pi", "d")
    for shift in range(4, 9):
        jit.compile_ir(sum_of_squares(shift))
    gc.collect()
    data = np.zeros(8)
    assert len(jit._cache) == 2
    assert total(data.ctypes.data, 8) == 72


def test_modules_call_through_pointers_and_into_libm():
    module = Module()
    f = module.function("inner", ["double"], "double")
    f.finish(f.call("double", "erf", f.arguments[0]))
    inner = jit.compile_ir(str(module))

    module = Module()
    f = module.function("outer", ["ptr", "double", "ptr"])
    callee, x, out = f.arguments
    with f.when(x > 0, rarely=True):
        mask = f.constant("<4 x i64>", [0, 1, 2, 3]) < 3
        f.store(f.splat(f.call("double", callee, x), 4), out, mask=mask)
    outer = jit.compile_ir(str(module)).function("outer", "pdp")

    values = np.zeros(4)
    outer(inner.address("inner"), -0.5, values.ctypes.data)
    assert not values.any()
    outer(inner.address("inner"), 0.5, values.ctypes.data)
    assert values == pytest.approx([math.erf(0.5)] * 3 + [0])


def test_faults_in_the_text_raise():
    with pytest.raises(RuntimeError, match="parsing"):
        jit.compile_ir("define nonsense")
    with pytest.raises(KeyError, match="missing"):
        jit.compile_ir(sum_of_squares(1.0)).address("missing")
