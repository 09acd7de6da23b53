"""CPU time of an xSPDE script with sqrt, log or a power of its field, over that of real code.

Run as ``python benchmarks/script_roots.py``.
"""

import contextlib
import io
import tempfile
import time
from pathlib import Path

import pyxspde as xs
from pyxspde import calls
from pyxspde.matlab.loading import load_script

# Each equation as a script has it, and as it would be written to stay real.
EQUATIONS = {
    "sqrt": ("2*(1-a) + 0.2*sqrt(a).*w", "2*(1-a) + 0.2*realsqrt(a).*w"),
    "log": ("-a.*log(a) + 0.1*a.*w", "-a.*reallog(a) + 0.1*a.*w"),
    "power": ("1 - a.^1.5 + 0.1*a.*w", "1 - abs(a).^1.5 + 0.1*a.*w"),
    "sqrt, goes negative": ("-2*a + 2*sqrt(a).*w", "-2*a + 2*sqrt(abs(a)).*w"),
}


def seconds(deriv: str) -> float:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        path = Path(folder) / "model.m"
        path.write_text(
            "p.ranges = 1; p.points = 11; p.steps = 10; p.ensembles = [2000,500];"
            f"p.initial = @(v,p) 1; p.deriv = @(a,w,p) {deriv}; xspde(p);"
        )
        problem = load_script(path).problem()
    xs.simulate(problem.replace(ensembles=[2000, 2]), workers=1)
    began = time.process_time()
    xs.simulate(problem, workers=1)
    return time.process_time() - began


if __name__ == "__main__":
    for name, (written, real) in EQUATIONS.items():
        base, ours = seconds(real), seconds(written)
        wrappers, calls.wrappers = calls.wrappers, []
        always = seconds(written)
        calls.wrappers = wrappers
        print(f"{name:20} {ours / base:.2f}; complex from the start {always / base:.2f}")
