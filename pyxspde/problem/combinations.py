"""Refusing parameters that cannot be used together."""

from pyxspde.errors import InputError
from pyxspde.problem.setup import Setup


def require_supported(setup: Setup, stages: int) -> None:
    for cell, axis in setup.boundval:
        if axis not in setup.boundaries[cell].bounded_axes:
            raise InputError(
                f"boundval gives values on axis {axis + 1}, which boundaries leaves periodic."
            )
    if setup.boundfun and not any(ends.bounded_axes for ends in setup.boundaries):
        raise InputError("boundfun is given, but boundaries leaves every axis periodic.")
    if any(setup.restart) and not setup.stop:
        raise InputError("restart says how a stopped path goes on, but stop is not set.")
    for n, field in enumerate(setup.fields):
        is_moved = setup.stop or setup.reflect or any(jump.changes[n] for jump in setup.jumps)
        if is_moved and field.grid.sites != setup.grid.sites:
            raise InputError(
                f"stop, reflect and jumps act on the main lattice, but field cell {n} has another."
            )
    if setup.is_weighted:
        if len(setup.fields) < 2 or setup.fields[-1].spec.size != 1:
            raise InputError(
                "With thresholdw, the last field cell is the log-weight: it must follow the other "
                "cells and have one component on a single site, as in fields=[2, 1]."
            )
        if setup.has_spectra:
            raise InputError("transforms in time are not supported with weights (thresholdw).")
    elif any(observable.weighted for observable in setup.observables.values()):
        raise InputError("expect needs weights: set thresholdw above 0, or use observe.")
    if not setup.backward_cells:
        if any(setup.firstfb):
            raise InputError("firstfb is for forward-backward problems, but fieldsb is not set.")
        return
    conflicts = {
        "space axes": setup.space_dims,
        "a sequence of stages": stages > 1,
        "auxfields": setup.auxiliary,
        "weights (thresholdw)": setup.is_weighted,
        "transforms in time": setup.has_spectra,
        "project": setup.project,
        "stop, reflect or jumps": setup.stop or setup.reflect or setup.jumps,
        "derivA or derivB": any(setup.derivA + setup.derivB),
        "calculus='ito'": setup.parameters["calculus"] == "ito",
    }
    for feature, is_used in conflicts.items():
        if is_used:
            raise InputError(
                f"Forward-backward problems (fieldsb) are not supported with {feature}."
            )
