"""How long a reproduction will take on this machine."""

import time
from collections.abc import Callable

from pyxspde.complexity.reproduce.runs import Laboratory, run_of_about

# A trial must be this long, for its work to outweigh setting it up.
_TRIAL_SECONDS = 0.3
_TRIALS = {"kubo": {"steps": 100}, "heat": {"steps": 50, "sites": 128}}


def seconds_per_work(laboratory: Laboratory, problem: str, most_work: float) -> float:
    """Time trial runs of "kubo" or "heat", the largest taking at most about `most_work`."""
    sizes = _TRIALS[problem]

    def trial(samples: int) -> tuple[float, int]:
        run = run_of_about(samples, method="MP", **sizes)
        return _timed(lambda: laboratory.simulate(run)), run.work

    samples = 100
    trial(samples)  # compiles
    while True:
        seconds, work = trial(samples)
        if seconds > _TRIAL_SECONDS or work > most_work / 4:
            return seconds / work
        samples *= 4


def _timed(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start
