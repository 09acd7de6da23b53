"""Gives every solver the same vector instructions, through the environment of its process.

Two libraries have no such setting: FFTW, and the one that multiplies matrices for XLA.
"""

import os

from pyxspde.kernels import jit

CHOICES = ("host", "avx2")
# These would hold OpenBLAS to a kernel, or to block sizes, that are not its best.
_HINDRANCES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


def _avx2_settings() -> dict[str, str]:
    from numpy._core._multiarray_umath import __cpu_dispatch__ as numpy_features

    # The peers' compilers still tune for this CPU, and keep its other instructions.
    llvm_features = jit.host_target().features.replace("+avx512", "-avx512")
    return {
        "PYXSPDE_CPU": "avx2",
        "NPY_DISABLE_CPU_FEATURES": " ".join(
            name for name in numpy_features if name.startswith(("AVX512", "X86_V4"))
        ),
        "OPENBLAS_CORETYPE": "Haswell",  # Its only kernels for AVX2, which it also gives to Zen.
        "NUMBA_CPU_FEATURES": llvm_features,
        "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_max_isa=AVX2".strip(),
        "ONEDNN_MAX_CPU_ISA": "AVX2",
        # XMDS2 reads its compiler's flags when it sets up a folder, so it needs another.
        "CXXFLAGS": "-mno-avx512f",
        "XMDS_USER_DATA": os.path.expanduser("~/.xmds-avx2"),
        "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX512F,-AVX512CD,-AVX512BW,-AVX512DQ,-AVX512VL",
    }


def limit_to(vectors: str) -> None:
    """Set the environment of the processes that this one starts, and its own generated code."""
    for name in (*_HINDRANCES, "PYXSPDE_CPU"):
        os.environ.pop(name, None)
    if vectors == "avx2":
        os.environ.update(_avx2_settings())
