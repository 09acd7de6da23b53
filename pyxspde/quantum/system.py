"""An open system, and the parameters of a problem that follow from it."""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyxspde.engine import limits
from pyxspde.engine.methods.registry import find_method
from pyxspde.errors import InputError
from pyxspde.problem.jumps import Jump
from pyxspde.problem.safeguards import Safeguards
from pyxspde.quantum import equations, truncation
from pyxspde.quantum.equations import NOISES, Collapse
from pyxspde.quantum.operators import Dims
from pyxspde.quantum.products import Action, Sum, act, inner

# The relative size of an anti-Hermitian part that is put down to rounding.
_ROUNDING = 1e-10
# Smaller elements, as in the tail of a pulse, may have lost digits.
_UNDERFLOW = 1e-250
# Finding the matrix of an action costs as much as a step of one path for each state.
MOST_TRIED_STATES = 4096
# RK4 is stable while the step times any rate is below 2.6, whatever its phase.
_STABLE_STEP = 2.5
# Finding a Jacobian takes seconds at this many real unknowns, and grows as their square.
_MOST_IMPLICIT_UNKNOWNS = 32


class OpenSystem(NamedTuple):
    """H and the collapse operators.

    Attributes:
        dims: The levels of each mode, of which the last varies fastest.
        checks: Each is called with ``p`` at times across the range, and may raise an error.
    """

    hamiltonian: Sum
    channels: tuple[Collapse, ...]
    dims: Dims
    checks: tuple[Callable[[Any], object], ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.dims)


def require_room(size: int, is_mixed: bool) -> None:
    limits.require_memory(
        size ** (1 + is_mixed) * 2 * limits.BYTES_PER_STATE_ELEMENT,
        f"A {'density matrix' if is_mixed else 'wave function'} of {min(size, 10**300):.4g} states",
        "Use fewer modes or levels" + (", or trajectories." if is_mixed else "."),
    )


def dynamics(system: OpenSystem, is_mixed: bool, method: Any) -> dict[str, Any]:
    """Return the parameters that state the equation, in the calculus of the method."""
    hamiltonian, channels, size = system.hamiltonian, system.channels, system.size
    if is_mixed:
        deriv = partial(equations.lindblad, equations.generator(hamiltonian, channels), channels)
        return {"fields": (size, size), "noises": 0, "deriv": deriv}
    counted = tuple(c for c in channels if c.detection == "jump")
    measured = tuple(c for c in channels if c.detection != "jump")
    record = find_method(method) if measured and method is not None else None
    is_ito = record is not None and record.calculus == "ito"
    k = equations.generator(hamiltonian, channels, stratonovich=not is_ito)
    parameters: dict[str, Any] = {
        "fields": size,
        "noises": sum(NOISES[c.detection] for c in measured),
        "deriv": partial(equations.schrodinger, k),
    }
    if measured:
        parameters["deriv"] = partial(equations.diffusion, k, measured, is_ito)
        parameters["calculus"] = "ito" if is_ito else "stratonovich"
    if record is not None and is_ito and record.splits_noise:
        parameters["derivA"] = partial(equations.ito_drift, k, measured)
        parameters["derivB"] = partial(equations.noise_columns, measured)
    if counted:
        rate = partial(equations.jump_rate, equations.decay_operator(counted))
        change = partial(equations.jump_change, counted, k)
        parameters["jumps"] = [Jump(rate, change, normals=int(len(counted) > 1))]
    return parameters


def safeguards(
    system: OpenSystem, is_mixed: bool, edges: dict[int, np.ndarray], names: Sequence[str] | None
) -> Safeguards:
    """``edges`` is from ``edge_states``, and ``names`` says what each mode is called."""
    names = names or [f"mode {n}" for n in range(len(system.dims))]
    watch = refusal = None
    if (unknowns := 2 * system.size ** (1 + is_mixed)) > _MOST_IMPLICIT_UNKNOWNS:
        refusal = (
            f"that of this quantum state has {unknowns} rows, and more than "
            f"{_MOST_IMPLICIT_UNKNOWNS} take too long. Use an explicit method, such as RK4."
        )
    if edges:
        watch = partial(truncation.edge_probabilities, truncation.selector(edges, system.size))
    return Safeguards(
        require=partial(_run_checks, system.checks),
        normalise=equations.normalised,
        watch=watch,
        review=partial(truncation.warnings_of, [(names[n], system.dims[n]) for n in edges]),
        without_jacobian=refusal,
    )


def require_hermitian(hamiltonian: Sum, size: int, p: Any) -> None:
    """⟨u|H|u⟩ is real for every u, and so for two arbitrary ones, only if H is Hermitian."""
    generator = np.random.default_rng(0)
    u = generator.standard_normal((size, 2)) + 1j * generator.standard_normal((size, 2))
    u /= np.linalg.norm(u, axis=0)
    moved = act(hamiltonian, u, p)
    when = f" at t = {p.t:g}" if any(c or isinstance(o, Action) for o, c in hamiltonian) else ""
    if not np.isfinite(moved).all():
        raise InputError(f"H is not finite{when}.")
    if (peak := abs(moved).max()) < _UNDERFLOW:
        return
    moved = moved / peak
    if np.any(abs(inner(u, moved).imag) > _ROUNDING * np.linalg.norm(moved, axis=0) / size**0.5):
        raise InputError(
            f"H is not Hermitian{when}. Add the adjoint of each term that lacks it, and give "
            "losses as collapse operators."
        )


def matrix_at(summands: Sum, size: int, p: Any) -> sp.csr_array:
    """Return an operator at one time. An action is tried on the basis, a block at a time."""
    total = sp.csr_array((size, size))
    for own, coefficient in summands:
        if isinstance(own, Action):
            width = max(1, (1 << 20) // size)
            blocks = (np.eye(size, min(width, size - n), -n) for n in range(0, size, width))
            own = sp.hstack([sp.csr_array(own.apply(block, p)) for block in blocks], "csr")
        total = total + own * (complex(coefficient(p)) if coefficient else 1)
    return total


def moving_matrices(system: OpenSystem, moments: Sequence[Any]) -> list[sp.csr_array]:
    """Return the matrices in H and the collapse operators. Actions are taken at ``moments``."""
    matrices = []
    for summands in (system.hamiltonian, *(c.operator for c in system.channels)):
        for summand in summands:
            if not isinstance(summand.operator, Action):
                matrices.append(summand.operator)
                continue
            for p in moments if system.size <= MOST_TRIED_STATES else ():
                # What goes wrong is named by the checks, which know the true times.
                with contextlib.suppress(InputError):
                    matrices.append(
                        matrix_at((summand._replace(coefficient=None),), system.size, p)
                    )
    return matrices


def stable_steps(system: OpenSystem, is_mixed: bool, interval: float, moments: Sequence) -> int:
    """Return the steps in an interval with which RK4 is stable, by Gershgorin's bounds."""
    decay, rates = equations.decay_operator(system.channels), [0.0]
    is_constant = not any(c or isinstance(o, Action) for o, c in system.hamiltonian + decay)
    for p in moments[:1] if is_constant else moments:
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            h = matrix_at(system.hamiltonian, system.size, p)
            centres = h.diagonal().real
            radii = abs(h).sum(axis=1) - abs(centres)
            top, bottom = np.max(centres + radii), np.min(centres - radii)
            loss = abs(matrix_at(decay, system.size, p)).sum(axis=1).max()
            rates.append(math.hypot(top - bottom if is_mixed else max(top, -bottom), loss))
    fastest = max(rate for rate in rates if math.isfinite(rate))
    return max(1, math.ceil(fastest * interval / _STABLE_STEP))


def _run_checks(checks: Sequence[Callable[[Any], object]], moments: Sequence[Any]) -> None:
    for p in moments:
        for check in checks:
            check(p)
