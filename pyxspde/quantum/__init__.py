"""Open quantum systems as problems: master equations, quantum jumps and continuous measurement."""

from pyxspde.quantum.gates import cnot, hadamard, phase_gate, swap
from pyxspde.quantum.modes import Spin, bose, spins, tensor
from pyxspde.quantum.operators import Operator, State
from pyxspde.quantum.problems import master, trajectories
from pyxspde.quantum.states import coherent, number, thermal

__all__ = [
    "Operator",
    "Spin",
    "State",
    "bose",
    "cnot",
    "coherent",
    "hadamard",
    "master",
    "number",
    "phase_gate",
    "spins",
    "swap",
    "tensor",
    "thermal",
    "trajectories",
]
