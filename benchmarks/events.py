"""What stopping, reflecting and jumps cost, each beside the same equation without them.

    python benchmarks/events.py

The comparison with Numba needs that package.
"""

import math
import time

import numpy as np
from timing import best_times

import pyxspde as xs

RUN = xs.Problem(ranges=10, points=11, steps=100, checks=False)
WELL = RUN.replace(deriv=lambda a, w, p: a - a**3 + 0.5 * w)
DECAY = RUN.replace(deriv=lambda a, w, p: -a + w)
EQUATIONS = {
    "double well, MP": WELL.replace(method="MP"),
    "OU, MP": DECAY.replace(method="MP"),
    "OU, Euler": DECAY.replace(method="Euler"),
}
FEW, MANY = [2048, 2], [2048, 26]
KICK = xs.Jump(rate=lambda a, p: 0.2, change=lambda a, v, p: 0.3 * v[0])
FEATURES = {
    "stop, one barrier": ({"stop": lambda a, p: 1.5 - a}, 2),
    "stop, two barriers": ({"stop": lambda a, p: [1.5 - a[0], 1.5 + a[0]]}, 2),
    "stop, a curved barrier": ({"stop": lambda a, p: 2.25 - a * a}, 2),
    "stop and restart": ({"stop": lambda a, p: 1.5 - a, "restart": lambda a, p: 0}, 2),
    "reflect": ({"reflect": lambda a, p: a}, 2),
    "reflect, a curved barrier": ({"reflect": lambda a, p: 2.25 - a * a}, 2),
    "jumps, 0.002 a step": ({"jumps": KICK}, 2.5),
    "jumps, 0.02 a step": ({"jumps": xs.Jump(lambda a, p: 1 + a * a, KICK.change)}, 2.5),
}


def costs_of_a_step(plain):
    """Return the CPU nanoseconds of a path's step, plain and with each feature.

    Each is the difference between a run of many paths and one of few, so set-up does not count.
    """
    problems = [plain, *(plain.replace(**changes) for changes, _ in FEATURES.values())]
    sized = [problem.replace(ensembles=size) for problem in problems for size in (FEW, MANY)]
    seconds = best_times([lambda p=p: xs.simulate(p, workers=1) for p in sized], 4)
    steps = (math.prod(MANY) - math.prod(FEW)) * (RUN.points - 1) * RUN.steps
    return 1e9 * np.diff(seconds)[::2] / steps


def first_passage():
    """Return CPU seconds and errors for the mean exit time of (-1, 1), which is 1, to 1%.

    Both runs keep the bias and twice the sampling error under 0.5% each. A test at each step sees
    the ends 0.5826 √h further out, which sets its step. It ends each path at its exit.
    """
    import numba

    @numba.njit(fastmath=True)
    def tested_at_each_step(generator, paths, h):
        steps, deviation = 0, math.sqrt(h)
        for _ in range(paths):
            x = 0.0
            while abs(x) < 1:
                x += deviation * generator.standard_normal()
                steps += 1
        return steps * h / paths

    paths = 2**17
    problem = xs.Problem(
        ranges=8,
        points=2,
        steps=40,
        checks=False,
        ensembles=paths,
        deriv=lambda a, w, p: w,
        stop=lambda a, p: [1 - a[0], 1 + a[0]],
        observe=lambda a, p: p.elapsed,
    )
    tested_at_each_step(np.random.default_rng(0), 1, 0.1)
    xs.simulate(problem.replace(ensembles=64))
    began = time.process_time()
    ours = xs.simulate(problem, workers=1).outputs[0].mean[0, -1]
    middle = time.process_time()
    # The loop's time is proportional to its paths, so a 32nd of them is run.
    theirs = tested_at_each_step(np.random.default_rng(0), paths // 32, (0.0025 / 0.5826) ** 2)
    return middle - began, 32 * (time.process_time() - middle), ours - 1, theirs - 1


if __name__ == "__main__":
    plain, *others = np.transpose([costs_of_a_step(problem) for problem in EQUATIONS.values()])
    print(" " * 22, *(f"{name:>16}" for name in EQUATIONS), " target")
    print(f"{'plain step, ns':22}", *(f"{cost:16.2f}" for cost in plain))
    for (name, (_, target)), costs in zip(FEATURES.items(), others, strict=True):
        print(f"{name:22}", *(f"{ratio:16.2f}" for ratio in costs / plain), f"{target:7}")
    ours, theirs, our_error, their_error = first_passage()
    print(f"mean exit time to 1%: {ours:.3f} s, error {our_error:+.4f}")
    print(f"  Numba: {theirs:.1f} s, error {their_error:+.4f} in a 32nd of the paths")
    print(f"  ratio {ours / theirs:.4f} (target 0.1)")
