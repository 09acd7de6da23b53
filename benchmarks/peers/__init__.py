"""One module for each solver. Its ``prepare(case)`` returns a function that gives an ``Answer``.

``prepare`` raises ``NotImplementedError`` if the solver has no way to run the problem.
"""

import importlib.util
import shutil

import attrs
import numpy as np

TITLES = {
    "pyxspde": "pyxspde",
    "numpy": "NumPy",
    "numba": "Numba",
    "jax": "JAX",
    "diffrax": "diffrax",
    "xmds2": "XMDS2",
    "xmds2_unbatched": "XMDS2 unbatched",
}


@attrs.frozen
class Answer:
    """The observable's mean at each output time after the first.

    Attributes:
        error: Its standard error, which only pyxspde is asked for.
        megabytes: The peak memory, for a solver that runs in a process of its own.
    """

    mean: np.ndarray
    error: np.ndarray | None = None
    megabytes: float | None = None


def is_installed(peer: str) -> bool:
    return bool(shutil.which("xmds2") if "xmds2" in peer else importlib.util.find_spec(peer))


def peak_megabytes(process: int | str = "self") -> float:
    """Return a process's greatest resident size. Unlike ``ru_maxrss``, it is not inherited."""
    with open(f"/proc/{process}/status") as status:
        sizes = [int(line.split()[1]) for line in status if line.startswith("VmHWM")]
    return sum(sizes) / 1024
