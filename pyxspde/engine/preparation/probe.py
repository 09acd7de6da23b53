"""Trying a stage's functions on a few paths before the run, for their shapes and errors."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import attrs
import numpy as np

from pyxspde.engine.backends.numpy_backend import at_full_shape
from pyxspde.engine.discretisation.model import Model
from pyxspde.engine.preparation.call_times import Times, output_times, step_times
from pyxspde.engine.preparation.thread_warnings import filtered
from pyxspde.errors import PyxspdeWarning
from pyxspde.kernels.arrays import Array, ArraySpec
from pyxspde.kernels.program import NoiseLayout
from pyxspde.problem.callbacks import Callback, CallbackError

# Beyond this many elements a path, one NumPy step costs as much as all the rest of the set-up.
LARGE_STATE = 1 << 14
# Probes on more elements than this use a single path, to keep the set-up to some milliseconds.
_LARGE_PROBE = 1 << 18
# A failed probe is tried again with the whole sub-ensemble, up to this many elements (256 MB).
LARGEST_PROBE = 1 << 25


@attrs.define
class Part:
    """The start, the step or one observable, and whether it can be traced.

    Attributes:
        function: Takes arrays like ``inputs``, the time and the number of paths.
        times: How many times it is called at, and the time for each of their numbers.
        obstacle: Why it must run on NumPy, if it must.
        takes_any_paths: It has one graph for any number of paths, and so takes each alone.
        is_stateful: It gives different results for the same arguments, or changes something.
        graph: Its ``TracedPart`` with the signature of that, or a function that will trace them.
        keeps_state: The callbacks that make it stateful.
        calls: How often one call of it calls each callback, if it runs on NumPy.
        state_use: How state shows in its results: it draws random numbers, gives another result
            when a call is repeated, or does so only after calls at later times.
    """

    callbacks: list[Callback]
    function: Callable[[list[Array], Any, int], list[Array]]
    inputs: list[np.ndarray]
    times: Times = (1, np.asarray)
    obstacle: str | None = None
    takes_any_paths: bool = True
    is_stateful: bool = False
    graph: tuple[Any, Any] | Callable[[], tuple[Any, Any]] = (None, None)
    keeps_state: list[Callback] = attrs.Factory(list)
    calls: dict[Callback, int] = attrs.Factory(dict)
    state_use: Literal["draws", "counts", "remembers"] | None = None

    @property
    def traced(self) -> Any:
        if callable(self.graph):
            self.graph = self.graph()
        return self.graph[0]

    @property
    def signature(self) -> Any:
        """What is equal for equal graphs with equal constants."""
        return self.traced and self.graph[1]  # type: ignore[index]


class Probe:
    """One step of a few paths on NumPy. Errors in the user's functions surface here."""

    def __init__(
        self,
        model: Model,
        layout: NoiseLayout,
        before: Sequence[np.ndarray],
        specs: list[ArraySpec],
        takes_step: bool,
    ) -> None:
        """``before`` is one path of the stage before; ``specs`` may already be complex."""
        self.takes_step = takes_step
        self.model, self.layout, self.specs = model, layout, specs
        setup = model.setup
        self._before = before
        self.elements = sum(spec.size for spec in (*specs, *layout.normals, *layout.uniforms))
        lengths = {n for spec in (*specs, *layout.normals) for n in (*spec.components, *spec.sites)}
        # With a length that no other axis has, no result can be mistaken for another shape.
        self.unusual_sizes = list(
            itertools.islice((n for n in itertools.count(5) if n not in lengths), 2)
        )
        self.paths = self.unusual_sizes[0] if self.elements <= _LARGE_PROBE else 1
        try:
            self._run()
        except CallbackError as error:
            # Functions may be written for exactly ensembles[0] paths.
            self.paths = setup.sampling.paths
            if self.paths > 1 and self.paths * self.elements > LARGEST_PROBE:
                raise
            self._run()
            if self.paths > 1 and self.paths in lengths:
                warnings.warn(
                    f"The problem runs only because ensembles[0] is {self.paths}, which is also "
                    "the number of components or sites, so an array meant for those may be acting "
                    f"on the paths, the last axis. With {self.unusual_sizes[0]} paths: {error}",
                    PyxspdeWarning,
                    stacklevel=2,
                )

    def promote(self, state: Sequence[Array]) -> None:
        self.specs = promoted(self.specs, state)

    def _run(self) -> None:
        model, layout, paths = self.model, self.layout, self.paths
        setup = model.setup
        generator = np.random.default_rng(0)

        def draw(normals: Sequence[ArraySpec], uniforms: Sequence[ArraySpec]) -> list[np.ndarray]:
            gaussian = [generator.standard_normal(spec.shape(paths)) for spec in normals]
            return gaussian + [generator.random(spec.shape(paths)) for spec in uniforms]

        before = [np.repeat(values, paths, axis=-1) for values in self._before]
        self.start = Part(
            [
                callback
                for callback in setup.equation_callbacks()
                if _is_used_at_start(callback, model)
            ],
            partial(_initial, model, layout, len(before)),
            before + draw(layout.initial_normals, layout.initial_uniforms),
        )
        self.step = Part(
            [model.stepper, *(c for c in setup.equation_callbacks() if c not in setup.start)],
            partial(_step, model, layout, len(self.specs)),
            [],
            step_times(model, layout.steps, model.latest_start),
        )
        noise = draw(layout.normals, layout.uniforms)
        if setup.backward_cells:
            self.state = self._iterate_briefly(noise)
        else:
            state = self.call_keeping_imaginary_parts(self.start, setup.origin)
            self.promote(state)
            while True:
                self.step.inputs = at_full_shape(state, self.specs, paths) + noise
                known = self.specs
                moved = (
                    self.call_keeping_imaginary_parts(self.step, setup.origin)
                    if self.takes_step
                    else state
                )
                self.promote(moved)
                if self.specs == known:
                    break
            self.state = at_full_shape(moved, self.specs, paths)
        self.observers = {n: self._observer(n) for n in setup.observables}
        self.lines = {n: self._call(part)[0] for n, part in self.observers.items()}

    def call_keeping_imaginary_parts(self, part: Part, t: float) -> list[np.ndarray]:
        """Call a part, with complex fields from now on if it stores complex values in their like.

        ``np.zeros_like(a)`` is real while the field is, and would drop an imaginary part.
        """
        fields = len(self._before) if part is self.start else len(self.model.setup.fields)
        if not all(map(np.iscomplexobj, part.inputs[:fields])):
            try:
                with filtered("error", np.exceptions.ComplexWarning):
                    return part.function(part.inputs, t, self.paths)
            except CallbackError as error:
                if "complex" not in str(error.__cause__).lower():
                    raise
            part.inputs = [a + 0j if n < fields else a for n, a in enumerate(part.inputs)]
            if part is self.start:
                self.model.starts_from_complex = True
            else:
                self.promote(part.inputs[: len(self.specs)])
        return part.function(part.inputs, t, self.paths)

    def _call(self, part: Part) -> list[np.ndarray]:
        return part.function(part.inputs, self.model.setup.origin, self.paths)

    def _iterate_briefly(self, noise: list[np.ndarray]) -> list[np.ndarray]:
        """Call a forward-backward problem's functions once each, on fields of ones."""
        ones = [np.ones(spec.shape(self.paths)) for spec in self.specs]
        self.start.function = partial(_first_fields, self.model, self.layout, len(ones))
        self.start.inputs = ones + self.start.inputs
        state = self._call(self.start)
        self.step.inputs = state + noise
        self.promote(state)
        self.promote(self._call(self.step))
        return at_full_shape(state, self.specs, self.paths)

    def _observer(self, n: int) -> Part:
        model = self.model
        observable = model.setup.observables[n]
        is_spectrum = observable.transforms[0]

        def observe(state: list[Array], t: Any, paths: int) -> list[Array]:
            cells = [cell + 0j if is_spectrum else cell for cell in model.layout.visible(state)]
            local = {"breedw": 0.0} | ({"w": t + model.setup.dw} if is_spectrum else {})
            return [model.observe(n, cells, model.context(state, t, paths, **local))]

        return Part(
            [observable.callback], observe, self.state, output_times(model, model.setup.end)
        )


def promoted(specs: Sequence[ArraySpec], state: Sequence[Array]) -> list[ArraySpec]:
    """Return specs that are complex wherever they were, or ``state`` is."""
    return [
        attrs.evolve(spec, is_complex=spec.is_complex or bool(np.iscomplexobj(values)))
        for spec, values in zip(specs, state, strict=True)
    ]


def _initial(
    model: Model, layout: NoiseLayout, cells: int, arrays: list[Array], _: Any, paths: int
) -> list[Array]:
    return model.initial(*_split(arrays, cells, len(layout.initial_normals)), paths)


def _step(
    model: Model, layout: NoiseLayout, cells: int, arrays: list[Array], t: Any, paths: int
) -> list[Array]:
    state, normals, uniforms = _split(arrays, cells, len(layout.normals))
    if not model.setup.backward_cells:
        return model.step(state, normals, uniforms, t)
    p = model.context(state, t, paths)
    return model.equation.deriv(state, model.noises(normals, uniforms, p), p)


def _first_fields(
    model: Model, layout: NoiseLayout, cells: int, arrays: list[Array], t: Any, paths: int
) -> list[Array]:
    """Start each cell of a forward-backward problem from those of the other direction."""
    state, normals, uniforms = _split(arrays, cells, len(layout.initial_normals))
    p = model.context(state, t, paths)
    randoms = model.randoms(normals, uniforms, p) or [0.0]
    forward = cells - model.setup.backward_cells
    return [
        model.first_field(n, state[forward:] if n < forward else state[:forward], randoms, p)
        for n in range(cells)
    ]


def _is_used_at_start(callback: Callback, model: Model) -> bool:
    setup = model.setup
    used = (*setup.start, *setup.firstfb, *setup.randoms.filters, *setup.define, setup.boundfun)
    return callback in used or (bool(setup.auxiliary) and callback in setup.noises.filters)


def _split(arrays: list[Array], first: int, second: int) -> tuple[list, list, list]:
    return arrays[:first], arrays[first : first + second], arrays[first + second :]
