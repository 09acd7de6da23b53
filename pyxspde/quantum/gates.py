"""Gates on qubits, as operators."""

from typing import Any

import numpy as np

from pyxspde.errors import InputError
from pyxspde.problem import validation
from pyxspde.quantum.modes import Spin
from pyxspde.quantum.operators import Operator


def hadamard(qubit: Spin) -> Operator:
    """Return Hadamard's gate, (σx + σz)/√2.

    Parameters
    ----------
    qubit : Spin
        One of those from `spins`.

    Returns
    -------
    Operator
        The gate.
    """
    _require_qubits(qubit)
    return (qubit.x + qubit.z) / np.sqrt(2)


def phase_gate(qubit: Spin, angle: float = np.pi / 2) -> Operator:
    """Return the gate diag(1, exp(i angle)).

    Parameters
    ----------
    qubit : Spin
        One of those from `spins`.
    angle : float, default π/2
        π/2 gives the S gate, and π/4 the T gate.

    Returns
    -------
    Operator
        The gate.
    """
    _require_qubits(qubit)
    return ((1 + qubit.z) + np.exp(1j * validation.number("angle", angle)) * (1 - qubit.z)) / 2


def cnot(control: Spin, target: Spin) -> Operator:
    """Return the gate that flips one qubit where another is in level 1.

    Parameters
    ----------
    control, target : Spin
        Two of those from `spins`.

    Returns
    -------
    Operator
        The gate.
    """
    _require_qubits(control, target)
    return ((1 + control.z) + (1 - control.z) * target.x) / 2


def swap(first: Spin, second: Spin) -> Operator:
    """Return the gate that exchanges two qubits.

    Parameters
    ----------
    first, second : Spin
        Two of those from `spins`.

    Returns
    -------
    Operator
        The gate.
    """
    _require_qubits(first, second)
    return (1 + first.x * second.x + first.y * second.y + first.z * second.z) / 2


def _require_qubits(*qubits: Any) -> None:
    for qubit in qubits:
        if not isinstance(qubit, Spin) or abs(qubit.jz.matrix).max() != 0.5:
            raise InputError("A gate acts on spins of size 1/2, as `spins(n)` returns them.")
    if len(qubits) == 2 and not (qubits[0].z - qubits[1].z).matrix.nnz:
        raise InputError("A gate on two qubits needs two different ones.")
