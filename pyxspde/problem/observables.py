"""Resolving the observables and outputs that a problem asks for."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from pyxspde.errors import InputError
from pyxspde.problem import validation
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.problem import Problem
from pyxspde.problem.safeguards import safeguards_of
from pyxspde.problem.setup import Observable, OutputRequest


def first_cell(*arguments: Any) -> Any:
    """The default observable."""
    return arguments[0]


def read_requests(
    problem: Problem, arguments: list[str], dimensions: int, paths: int
) -> tuple[dict[int, Observable], tuple[OutputRequest, ...]]:
    """Return the observables to average, and the outputs. ``observe`` takes ``arguments``."""
    observe = _callbacks("observe", problem.observe, arguments)
    expect = _callbacks("expect", problem.expect, arguments)
    functions = _callbacks("output", problem.output, ["o", "p"])
    if both := sorted(observe.keys() & expect.keys()):
        raise InputError(f"observe and expect both define observable {both[0]}: keep one of them.")
    callbacks = dict(sorted((observe | expect).items()))
    callbacks = callbacks or {0: Callback("observe", first_cell, arguments)}
    numbers = sorted(callbacks.keys() | functions.keys())

    def setting(
        name: str, known: Collection[int], is_one: Callable | None = None
    ) -> dict[int, Any]:
        items = validation.numbered(name, getattr(problem, name), is_one)
        if unused := sorted(items.keys() - set(known)):
            raise InputError(
                f"{name} has an entry {unused[0]} (counting from 0), but the outputs it can apply "
                f"to are {sorted(known)}. A list in {name} is one item for each output."
            )
        return items

    def is_one_vector(value: Any) -> bool:
        return validation.is_flat(value) and dimensions > 1

    transforms = setting("transforms", numbers, is_one_vector)
    labelled = transforms | setting("ftransforms", numbers, is_one_vector)
    bins = setting("binranges", callbacks, lambda value: _is_one_density(value, len(callbacks)))
    scatters = setting("scatters", callbacks)
    axes = setting(
        "axes", numbers, lambda value: _is_one_selection(value, len(numbers), dimensions)
    )
    cutoffs = setting("cutoffs", numbers)
    labels = validation.numbered("olabels", problem.olabels)
    setting("compare", numbers)
    compare = _callbacks("compare", problem.compare, ["p"])
    cutoff = validation.threshold("cutoff", problem.cutoff)

    observables = {
        n: Observable(
            callback=callbacks[n],
            weighted=n in expect,
            transforms=_flags("transforms", transforms.get(n), dimensions),
            bin_edges=_bin_edges(bins.get(n)),
            scatters=_scatters(scatters.get(n, 0), paths),
        )
        for n in _averaged(problem.averages, callbacks)
    }
    for n, observable in observables.items():
        if observable.scatters and observable.bin_edges:
            raise InputError(f"Observable {n} has both scatters and binranges: keep one of them.")
    outputs = tuple(
        OutputRequest(
            index=n,
            label=validation.text("An entry of olabels", labels.get(n, f"output {n}")),
            function=functions.get(n),
            compare=compare.get(n),
            transforms=_flags("ftransforms", labelled.get(n), dimensions),
            axes=_selections(axes.get(n)),
            cutoff=validation.threshold("cutoffs", cutoffs.get(n, cutoff)),
        )
        for n in numbers
        if n in observables or n not in callbacks
    )
    if (safeguards := safeguards_of(problem.deriv)) and safeguards.watch:
        watch, flags = Callback("A safeguard", safeguards.watch, arguments), (False,) * dimensions
        observables[numbers[-1] + 1] = Observable(
            callback=watch,
            weighted=False,
            transforms=flags,
            bin_edges=(),
            scatters=0,
            is_watched=True,
        )
    return observables, outputs


def _callbacks(name: str, value: Any, arguments: list[str]) -> dict[int, Callback]:
    return {
        n: Callback(name if callable(value) else f"{name}[{n}]", function, arguments)
        for n, function in validation.numbered(name, value).items()
    }


def _averaged(value: Any, known: Collection[int]) -> list[int]:
    if value is None:
        return list(known)
    chosen = {
        validation.count("averages", n, least=0)
        for n in validation.numbered("averages", value).values()
    }
    if not chosen or not chosen <= set(known):
        validation.refuse("averages", value, f"a list of some of the observables {sorted(known)}")
    return sorted(chosen)


def _flags(name: str, value: Any, dimensions: int) -> tuple[bool, ...]:
    return validation.vector(
        name, value, [False] * dimensions, validation.flag, f"dimensions={dimensions}"
    )


def _scatters(value: Any, paths: int) -> int:
    count = validation.count("scatters", value, least=0)
    if count > paths:
        raise InputError(f"scatters asks for {count} paths, but ensembles[0] is only {paths}.")
    return count if count > 1 else 0


def _bin_edges(value: Any) -> tuple[np.ndarray, ...]:
    if value is None:
        return ()
    expected = "vectors of two or more finite, increasing bin edges"
    if not validation.is_sequence(value):
        validation.refuse("binranges", value, expected)
    vectors = []
    for vector in [value] if validation.is_flat(value) else value:
        if not validation.is_flat(vector) or len(vector) > 10**7 or np.iscomplexobj(vector):
            validation.refuse("binranges", vector, expected)
        edges = np.array([validation.number("An edge in binranges", edge) for edge in vector])
        if len(edges) < 2 or np.any(np.diff(edges) <= 0):
            validation.refuse("binranges", vector, expected)
        vectors.append(edges)
    return tuple(vectors)


def _is_one_density(value: Any, observables: int) -> bool:
    """Tell the edges of one observable from a list with an item for each."""
    return validation.is_flat(value) or (observables == 1 and all(map(validation.is_flat, value)))


def _is_one_selection(value: Any, outputs: int, dimensions: int) -> bool:
    """Tell ``[0, -1]``, the axes of one output, from a list with an item for each output."""
    has_plain_entry = any(not validation.is_sequence(v) and v is not None for v in value)
    if outputs > 1 and validation.is_flat(value) and 1 < len(value) <= dimensions:
        raise InputError(
            f"axes={list(value)} could be by axis or by output. Give each output a list of its "
            "own, such as axes=[[0, -1], None]."
        )
    return outputs == 1 and (
        has_plain_entry or (len(value) > 1 and all(map(validation.is_sequence, value)))
    )


def _selections(value: Any) -> tuple[Any, ...]:
    if isinstance(value, range | slice | np.ndarray):
        return (value,)
    return tuple(validation.entries(value))


def selected(entry: Any, length: int) -> np.ndarray:
    """Return the indices that an entry of ``axes`` keeps on an axis."""
    if isinstance(entry, slice):
        try:
            entry = range(length)[entry]
        except (TypeError, ValueError):
            validation.refuse("A slice in axes", entry, "made of whole numbers")
    elif not validation.is_sequence(entry):
        code = validation.count("An entry of axes", entry or 0, least=-2)
        entry = {0: range(length), -1: [length // 2], -2: [length - 1]}.get(code, [code])
    if not 0 < len(entry) <= max(length, 10_000):
        validation.refuse(
            "An entry of axes", entry, f"a choice among the {length} points of its axis"
        )
    if isinstance(entry, range) and entry == range(length):
        return np.arange(length)
    name = f"An index in axes, on an axis of {length} points,"
    return np.array([validation.count(name, index, least=0, most=length - 1) for index in entry])
