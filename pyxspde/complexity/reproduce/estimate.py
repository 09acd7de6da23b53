"""How long a reproduction will take on this machine."""

import time

from pyxspde.complexity.reproduce.runs import LoggedRunner, run_of_about

_TRIALS: dict[str, dict[str, int]] = {"kubo": {"steps": 100}, "heat": {"steps": 50, "sites": 128}}
_TRIAL_SECONDS = 0.3


def seconds_per_work(runner: LoggedRunner, problem: str, most_work: float) -> float:
    """Time ever larger runs of "kubo" or "heat", the last taking at most about `most_work`."""

    def trial(samples: int) -> tuple[float, int]:
        run = run_of_about(samples, method="MP", **_TRIALS[problem])
        start = time.perf_counter()
        runner.simulate(run)
        return time.perf_counter() - start, run.work

    samples = 100
    setting_up = min(trial(samples)[0] for _ in range(2))
    long_trials: list[float] = []
    # A new size may be compiled, or the machine busy for a moment, so one long trial is not enough.
    while len(long_trials) < 2:
        seconds, work = trial(samples)
        if seconds > max(_TRIAL_SECONDS, 5 * setting_up) or work > most_work / 4:
            long_trials.append(seconds / work)
        else:
            long_trials.clear()
            samples *= 4
    return min(long_trials)
