"""The toolbox's two kinds of problem."""

import contextlib
from collections.abc import Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyxspde.errors import InputError
from pyxspde.kernels.arrays import Array
from pyxspde.problem import validation
from pyxspde.problem.problem import Problem
from pyxspde.quantum import starts
from pyxspde.quantum.equations import populations
from pyxspde.quantum.operators import State, as_state, dims_of, is_function
from pyxspde.quantum.products import Sum, mean_of
from pyxspde.quantum.reading import OperatorReader, channels_of, each_of, is_list, is_pair
from pyxspde.quantum.states import number
from pyxspde.quantum.system import (
    OpenSystem,
    dynamics,
    moving_matrices,
    require_hermitian,
    require_room,
    safeguards,
    stable_steps,
)
from pyxspde.quantum.truncation import edge_states

# The parameters that state the equation, and so follow from the operators.
_DERIVED = (
    *("fields", "noises", "knoises", "unoises", "deriv", "derivA", "derivB", "linear"),
    *("calculus", "jumps", "dimensions"),
)
_QUTIP_NAMES = {
    **{"e_ops": "expect", "psi0": "initial", "rho0": "initial", "ntraj": "ensembles"},
    **{"tlist": "ranges and points", "args": "qutip.QobjEvo(H, args=...)"},
    **{"sc_ops": 'c_ops with unravel="homodyne"', "heterodyne": 'unravel="heterodyne"'},
    **{"seeds": "seed", "target_tol": "the tolerance of pyxspde.solve", "store_states": "rawdata"},
}
# Operators that depend on time are looked at this often, for the default steps.
_SAMPLED_TIMES = 24


class ScriptModes(NamedTuple):
    """The ``dims`` of a script: with what it calls each mode, and the ``source`` of safeguards."""

    levels: tuple[int, ...]
    names: tuple[str, ...]
    source: Any


def master(
    H: Any = None,
    c_ops: Any = None,
    initial: Any = None,
    expect: Any = None,
    *,
    L: Any = None,
    gamma: Any = None,
    dims: Sequence[int] | None = None,
    **parameters: Any,
) -> Problem:
    """Return the problem dρ/dt = -i[H, ρ] + Σ (cρc† - ½ c†cρ - ½ ρc†c), with ħ = 1.

    An operator is an `Operator`, a QuTiP object, a sparse matrix or an array. One that depends on
    time is ``[O0, [O1, f], ...]`` for O0 + f(t) O1 + ..., or more slowly a function of t.

    Parameters
    ----------
    H : operator, optional
        The Hamiltonian.
    c_ops : list of operators, optional
        The collapse operators c, as in QuTiP.
    initial : State, array_like, qutip.Qobj or callable, optional
        A wave function or density matrix, which is normalised, or ``initial(v, p)``. By default
        every mode is in level 0.
    expect : operator, list or dict, optional
        Each entry gives an output, the real part of its mean. An entry that is a list has a line
        for each operator. The keys of a dict are labels. The default output is the populations.
    L : list of operators, optional
        Further channels as in xSPDE, each with c = √(2γ) L.
    gamma : float, callable or list of them, optional
        The amplitude decay rate γ of each ``L``, or a function of t that returns it.
    dims : sequence of int, optional
        The levels of each mode, if the operators are plain matrices.
    **parameters
        Those of `pyxspde.Problem`. The field is ρ, as (states, states, paths). A list in
        ``observe`` is numbered after ``expect``. ``transfer`` may be an operator, such as a gate.
        By default ``method`` is RK4, and ``steps`` are just enough for that to be stable.

    Returns
    -------
    Problem
        For `pyxspde.simulate` or `pyxspde.solve`.

    Raises
    ------
    InputError
        If H is not Hermitian, a rate is negative, shapes do not fit, or the memory is too small.
        What depends on time is checked when a run starts.

    Examples
    --------
    Two photons leak from a cavity, so ⟨n⟩ = 2 exp(-t):

    >>> import pyxspde as xs
    >>> from pyxspde import quantum as xq
    >>> (a,) = xq.bose([3])
    >>> leak = xq.master(c_ops=[a], initial=xq.number([2]), expect=[a.dag() * a], ranges=1)
    >>> print(f"{xs.simulate(leak).outputs[0].mean[0, -1]:.5f}")
    0.73576
    """
    return _problem(True, H, (c_ops, L, gamma), (None, None), initial, expect, dims, parameters)


def trajectories(
    H: Any = None,
    c_ops: Any = None,
    initial: Any = None,
    expect: Any = None,
    *,
    unravel: str | Sequence[str] | None = None,
    theta: Any = None,
    L: Any = None,
    gamma: Any = None,
    dims: Sequence[int] | None = None,
    **parameters: Any,
) -> Problem:
    """Return a problem whose paths are wave functions, and average to the ρ of `master`.

    Without collapse operators it is Schrödinger's equation.

    Parameters
    ----------
    H, c_ops, expect, L, gamma, dims
        As for `master`.
    initial : State, array_like, qutip.Qobj or callable, optional
        As for `master`. From a density matrix, each path draws an eigenstate.
    unravel : {"jump", "homodyne", "heterodyne"} or a list of them, optional
        How each channel is detected: those of ``c_ops``, then those of ``L``. By default, jumps.
    theta : complex or list of complex, optional
        exp(iφ) for homodyne detection of θc + θ*c†, or 0 for heterodyne detection.
    **parameters
        As for `master`. The field is the normalised ψ, as (states, paths).

    Returns
    -------
    Problem
        For `pyxspde.simulate` or `pyxspde.solve`.

    Raises
    ------
    InputError
        As for `master`.
    """
    detection = unravel, theta
    return _problem(False, H, (c_ops, L, gamma), detection, initial, expect, dims, parameters)


def _problem(
    is_mixed: bool,
    hamiltonian: Any,
    losses: tuple[Any, Any, Any],
    detection: tuple[Any, Any],
    initial: Any,
    expect: Any,
    dims: Any,
    parameters: dict[str, Any],
) -> Problem:
    _refuse_derived(parameters)
    _refuse_times(losses[0], initial)
    Problem(**parameters)
    times, interval = _times(parameters)
    dims, names, source = dims if isinstance(dims, ScriptModes) else (dims, None, None)
    reader = OperatorReader(dims, times[0])
    hamiltonian = reader.operator("H", hamiltonian)
    channels = channels_of(reader.collapse_operators(*losses), *detection)
    observed, outputs = _outputs(reader, expect, parameters)
    parameters = parameters | outputs
    if (transfer := parameters.get("transfer")) is not None and not is_function(transfer):
        parameters["transfer"] = partial(starts.gate, reader.matrix("transfer", transfer), is_mixed)
    elif transfer is None and is_mixed:
        parameters["transfer"] = starts.as_density_matrix
    parameters = _start(reader, initial, is_mixed) | parameters

    assert reader.dims is not None
    system = OpenSystem(hamiltonian, channels, reader.dims, tuple(reader.checks))
    moments = [SimpleNamespace(t=t) for t in times]
    hermitian = partial(require_hermitian, hamiltonian, system.size)
    if all(sp.issparse(own) and not coefficient for own, coefficient in hamiltonian):
        hermitian(moments[0])
    else:
        system = system._replace(checks=(*system.checks, hermitian))
    if parameters.get("method") is None:
        parameters["method"] = "RK4"
    if parameters.get("steps") is None:
        parameters["steps"] = stable_steps(system, is_mixed, interval, moments)
    parameters |= dynamics(system, is_mixed, parameters["method"])
    moving = moving_matrices(system, moments[1::5])
    edges = edge_states(moving, observed, system.dims, reader.bosons)
    own = safeguards(system, is_mixed, edges, names)
    parameters["deriv"].safeguards = own._replace(source=source)
    return Problem(**parameters)


def _refuse_derived(parameters: dict[str, Any]) -> None:
    for name in _DERIVED:
        if name in parameters:
            raise InputError(f"{name} follows from the operators, so it cannot be given.")
    for name in ("unravel", "theta"):
        if name in parameters:
            raise InputError(f"{name} is for trajectories: a master equation detects nothing.")
    for theirs, ours in _QUTIP_NAMES.items():
        if theirs in parameters:
            raise InputError(f"What QuTiP calls {theirs} is given by {ours} here.")


def _refuse_times(c_ops: Any, initial: Any) -> None:
    """Recognise QuTiP's order of arguments: a state in second place, and times in third."""
    is_state = getattr(c_ops, "isket", False) or isinstance(c_ops, State)
    is_times = isinstance(initial, np.ndarray) and initial.ndim == 1 and np.isrealobj(initial)
    is_matrix = getattr(c_ops, "isoper", False)
    if is_state or (is_times and is_matrix and initial.size != c_ops.shape[0]):
        raise InputError(
            "The arguments seem to be in QuTiP's order. Here it is H, c_ops, initial, expect, and "
            "the times are given by ranges and points."
        )


def _times(parameters: dict[str, Any]) -> tuple[list[float], float]:
    """Return times across the range as far as it is known yet, and the time between outputs."""
    values = {"origins": 0.0, "ranges": 10.0, "points": 51.0}
    for name in values:
        # The run refuses a bad value by name.
        with contextlib.suppress(InputError, IndexError):
            values[name] = validation.number(name, validation.entries(parameters.get(name))[0])
    origin, duration, points = values.values()
    times = np.linspace(origin, origin + duration, _SAMPLED_TIMES).tolist()
    return times, abs(duration) / max(points - 1, 1)


def _start(reader: OperatorReader, initial: Any, is_mixed: bool) -> dict[str, Any]:
    given: Any = number(0) if initial is None else initial
    if isinstance(given, State) and given.dims:
        reader.note("initial", int(np.prod(given.dims, dtype=object)), given.dims)
    elif not isinstance(given, State) and not is_function(given):
        reader.note("initial", len(as_state("initial", given)), dims_of(given))
    if (dims := reader.dims) is None:
        raise InputError("Nothing says how many states there are. Give H, c_ops or dims.")
    size = int(np.prod(dims, dtype=object))
    require_room(size, is_mixed)
    if is_function(given):
        return {"initial": partial(starts.from_function, given, size, is_mixed), "inrandoms": 1}
    state = given.full(dims) if isinstance(given, State) else as_state("initial", given)
    reader.note("initial", len(state), None)
    parameters = starts.initial_parameters(state, is_mixed)
    parameters["initial"].is_default = initial is None
    return parameters


def _outputs(
    reader: OperatorReader, expect: Any, parameters: dict[str, Any]
) -> tuple[list[sp.csr_array], dict[str, Any]]:
    """Return the matrices among ``expect``, and the parameters ``observe`` and ``olabels``."""
    entries = dict(expect) if isinstance(expect, Mapping) else dict(enumerate(each_of(expect)))
    observe: dict[int, Any] = {}
    labels: dict[int, str] = {}
    matrices = []
    for place, (key, entry) in enumerate(entries.items()):
        if entry is None:
            continue
        n = place if isinstance(key, str) else validation.count("A key of expect", key, least=0)
        has_lines = is_list(entry) and not is_pair(entry) and not any(map(is_pair, entry))
        name = f"expect[{key!r}]"
        lines = [reader.operator(name, line) for line in (entry if has_lines else [entry])]
        matrices += [own for line in lines for own, _ in line if sp.issparse(own)]
        observe[n] = partial(_means, lines)
        observe[n].spans = list(map(_span, lines))
        labels |= {n: key} if isinstance(key, str) else {}
    own = parameters.get("observe")
    first = 0 if isinstance(own, Mapping) else max(observe, default=-1) + 1
    for n, function in validation.numbered("observe", own).items():
        if observe.setdefault(first + n, function) is not function:
            raise InputError(f"observe and expect both define observable {n}: keep one of them.")
    if not observe:
        observe, labels = {0: populations}, {0: "populations"}
    labels |= validation.numbered("olabels", parameters.get("olabels"))
    return matrices, {"observe": observe, "olabels": labels or None}


def _span(line: Sum) -> float:
    """Return a bound on the range of a mean. It keeps rare jumps from passing for a heavy tail."""
    if any(coefficient or not sp.issparse(own) for own, coefficient in line):
        return np.inf
    return sum(float(abs(own).sum(axis=0).max() + abs(own).sum(axis=1).max()) for own, _ in line)


def _means(lines: Sequence[Sum], state: Array, p: Any) -> list[Array]:
    return [mean_of(line, state, p) for line in lines]
