"""NumPy in batches that suit the cache, with SciPy's FFT and NumPy's fastest generator."""

import ctypes
from collections.abc import Callable

import numpy as np
from cases import Case

from peers import Answer
from peers.array_stepper import ArrayStepper

# Left alone, glibc returns each large temporary to the system and then faults it back in.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, 1 << 30)
ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 1 << 25)


def prepare(case: Case) -> Callable[[], Answer]:
    fft = None
    if case.sites:
        import scipy.fft as fft
    stepper = ArrayStepper(case, np, fft)
    normals = np.empty((case.noises, *stepper.shape))
    noise = (
        normals.reshape(1, *stepper.shape, 2).view(complex)[..., 0]
        if case.complex_noise
        else normals
    )

    def run() -> Answer:
        generator = np.random.Generator(np.random.SFC64(1))
        total = np.zeros(case.outputs)
        for _ in range(case.batches):
            state = stepper.initial()
            for output in range(case.outputs):
                for _ in range(case.steps):
                    generator.standard_normal(out=normals)
                    np.multiply(normals, stepper.noise_scale, out=normals)
                    state = stepper.step(state, noise)
                total[output] += stepper.mean(state)
        return Answer(total / case.batches)

    return run
