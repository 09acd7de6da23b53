"""Writes data/48a5412. Run it with that commit installed from a wheel, never with a later one.

PYTHONPATH=tests/support python tests/compatibility/make_48a5412.py
"""

import pickle
import signal
from pathlib import Path

import numpy as np
import released_problems as released

import pyxspde as xs
from pyxspde import complexity
from pyxspde.cli import main
from pyxspde.engine import campaign, crews, stage_run

DATA = Path(__file__).parent / "data" / "48a5412"
merge, calls = campaign.Campaign._merge, {"made": 0, "stop": 0}


def merge_then_signal(self):
    merge(self)
    calls["made"] += 1
    if calls["made"] == calls["stop"]:
        signal.raise_signal(signal.SIGTERM)


def numbers(name, result):
    return {
        f"{name}/{n}/{part}": values
        for n, output in enumerate(result.outputs)
        for part in ("mean", "step_error", "sampling_error")
        if (values := getattr(output, part)) is not None
    }


def interrupt(name, run, share):
    """Run to the end, then again into a file for a share of the calls."""
    calls.update(made=0, stop=0)
    whole = run()
    calls.update(made=0, stop=int(share * calls["made"]))
    try:
        run(file=DATA / f"{name}.h5")
    except KeyboardInterrupt:
        return numbers(name, whole) | {f"{name}/work": whole.work}
    raise SystemExit(f"{name} was not interrupted")


DATA.mkdir()
stored = {}
for name, make in released.SEEDED.items():
    stored |= numbers(f"seeded/{name}", xs.simulate(make()))

result = xs.simulate(released.kubo(rawdata=True))
result.save(DATA / "saved.h5")
objects = {
    "problem": released.kubo(),
    "problem with a method": released.kubo(method=released.own_method()),
    "problem with a projection": released.sphere(),
    "method": released.own_method(),
    "result": result,
    "loaded result": xs.load(DATA / "saved.h5"),
    "solved": xs.solve(released.kubo(), 0.05),
    "convergence": xs.check(released.kubo()),
    "measurement": complexity.measure(released.kubo()),
    "exports": [getattr(m, n) for m in (xs, complexity) for n in m.__all__ if n != "matlab"],
}
(DATA / "saved.h5").unlink()
(DATA / "objects.pickle").write_bytes(pickle.dumps(objects, protocol=4))

main(["run", str(DATA.parents[1] / "matrix_linear.m"), "-o", str(DATA / "matrix_linear.h5")])

campaign.Campaign._merge = merge_then_signal
crews.Crew.seconds = stage_run._CALL_SECONDS = 0.0
stage_run._FIRST_CALL_WORK = 1
for name, make in released.INTERRUPTED.items():
    for backend in ("auto", "numpy"):
        options = {"workers": 1, "backend": backend}
        stored |= interrupt(
            f"{name}-{backend}", lambda m=make, o=options, **k: xs.simulate(m(), **o, **k), 0.6
        )
for name, make in released.SOLVED.items():
    problem, goal = make()
    for when, share in (("early", 0.3), ("late", 0.97)):
        stored |= interrupt(
            f"{name}-{when}", lambda p=problem, g=goal, **k: xs.solve(p, **g, workers=1, **k), share
        )
np.savez_compressed(DATA / "numbers.npz", **stored)
