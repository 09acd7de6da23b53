"""The record of a kind of jump, as users write it and as a set-up holds it."""

from collections.abc import Sequence
from typing import Any

import attrs

from pyxspde.errors import InputError
from pyxspde.problem import validation
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.parameter_types import Function, Functions

# Every jump draws this many normals if any kind does, so more is a slip.
_MOST_NORMALS = 1000

# For a toolbox's ``change``, ``p`` has by this name the jump's time less that of the fields.
DELAY = "jump delay"


@attrs.frozen
class Jump:
    """A kind of jump, for a problem's ``jumps``.

    It happens at ``rate`` and adds ``change`` to the fields, both evaluated just before it. Any
    number may fall in one step. On a lattice each site jumps by itself.

    Parameters
    ----------
    rate : callable
        ``rate(a, p)`` returns the mean number of jumps in unit time, for each site and path. It
        must not be negative.
    change : callable or list of callable
        ``change(a, v, p)`` returns what is added to the fields. With several field cells, give one
        for each, or ``None`` for a cell that does not change.
    normals : int, default 1
        How many standard normal numbers are drawn for each jump and passed as ``v``.

    Examples
    --------
    Five atoms that each decay at the rate 1:

    >>> import pyxspde as xs
    >>> decay = xs.Jump(rate=lambda a, p: a, change=lambda a, v, p: -1)
    >>> atoms = xs.Problem(ranges=40, initial=lambda v, p: 5, jumps=[decay])
    >>> float(xs.simulate(atoms).outputs[0].mean[0, -1])
    0.0
    """

    rate: Function
    change: Functions
    normals: int = 1


@attrs.frozen
class JumpChannel:
    """A checked ``Jump``, with its ``changes`` by field cell."""

    rate: Callback
    changes: tuple[Callback | None, ...]
    normals: int


def read_jumps(jumps: Any, fields: Sequence[str]) -> tuple[JumpChannel, ...]:
    """Check the parameter ``jumps``. ``fields`` names a callback's arguments for the cells."""
    channels = []
    for n, jump in validation.numbered("jumps", jumps).items():
        name = f"jumps[{n}]"
        if not isinstance(jump, Jump):
            validation.refuse(name, jump, "an xs.Jump(rate=..., change=...)")
        changes = validation.by_cell(f"{name}.change", jump.change, len(fields))
        if all(change is None for change in changes):
            raise InputError(f"{name} needs a change: a function of (a, v, p).")
        channels.append(
            JumpChannel(
                Callback(f"{name}.rate", jump.rate, [*fields, "p"]),
                tuple(
                    None if f is None else Callback(f"{name}.change", f, [*fields, "v", "p"])
                    for f in changes
                ),
                validation.count(f"{name}.normals", jump.normals, least=0, most=_MOST_NORMALS),
            )
        )
    return tuple(channels)
