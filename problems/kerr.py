"""A driven Kerr cavity, by its master equation, by quantum jumps and by homodyne detection.

    H = -Δ a†a + χ (a†a)² + F (a + a†),    with one collapse operator, a.

Each of the three stages starts from the vacuum. The exact ρ(t) is the exponential of the
Liouvillian, applied to that.
"""

import numpy as np

from pyxspde import quantum as xq


def exact_photons(hamiltonian, a, times):
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import expm_multiply

    n, one = a.T @ a, np.eye(len(a))
    k = -1j * hamiltonian - n / 2
    liouvillian = csr_array(np.kron(k, one) + np.kron(one, k.conj()) + np.kron(a, a))
    vacuum = np.outer(one[0], one[0]).ravel()
    rho = expm_multiply(liouvillian, vacuum, times.flat[0], times.flat[-1], times.size)
    return (rho @ n.ravel()).real.reshape(times.shape)


def problem(detuning=1.0, kerr=0.1, drive=1.5, levels=20):
    (a,) = xq.bose([levels])
    n, vacuum = a.dag() * a, xq.number([0]).full([levels])
    hamiltonian = -detuning * n + kerr * n * n + drive * (a + a.dag())
    cavity = {
        "H": hamiltonian,
        "c_ops": [a],
        "expect": {"Photons": n},
        "origins": 0,
        "ranges": 5,
        "points": 26,
        "steps": 5,
        "compare": lambda p: exact_photons(hamiltonian.full(), a.full(), p.t),
    }
    again = {"transfer": lambda state, v, p: vacuum[:, None]}
    # The stages of a sequence share their paths. Alone, a master equation needs only one.
    return [
        xq.master(**cavity, name="Master equation", ensembles=[64, 10]),
        xq.trajectories(**cavity, **again, name="Quantum jumps", unravel="jump"),
        xq.trajectories(**cavity, **again, name="Homodyne detection", unravel="homodyne"),
    ]
