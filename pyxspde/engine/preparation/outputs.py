"""From averages of observables to outputs: their functions, axes and comparisons."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from pyxspde.errors import InputError
from pyxspde.lattice.boundaries import join_rows
from pyxspde.lattice.frame import vector_at
from pyxspde.lattice.grid import Axis
from pyxspde.problem.callbacks import Callback
from pyxspde.problem.context import Context, Scope, coordinate_names
from pyxspde.problem.indexed import indexed_of
from pyxspde.problem.observables import selected
from pyxspde.problem.problem import Comparison
from pyxspde.problem.setup import Observable, OutputRequest
from pyxspde.problem.shapes import as_array, space_names, with_missing_axes
from pyxspde.results.result import Output


@attrs.frozen(eq=False)
class KeptAxis:
    """An output's axis: its coordinates, and where they lie among the ``length`` averaged."""

    name: str
    coordinates: np.ndarray
    indices: np.ndarray
    length: int

    @property
    def is_whole(self) -> bool:
        return np.array_equal(self.indices, np.arange(self.length))


def averaged_shape(observable: Observable, lines: np.ndarray, times: int) -> tuple[int, ...]:
    """Return (lines, time, space..., bins...) for an observable with these values."""
    if indexed := indexed_of(observable):
        return (1, times, *indexed.shape)
    count, *sites, _ = lines.shape
    bins = [len(edges) - 1 for edges in observable.bin_edges]
    if len(bins) > count:
        raise observable.callback.fail(
            f"returned {count} line(s), but binranges gives it {len(bins)} vectors of edges."
        )
    return (1 if bins else count * (observable.scatters or 1), times, *sites, *bins)


class OutputPlan:
    """The outputs of one stage.

    Attributes:
        templates: Each output with its axes and comparison, and NaN for its mean.
        early: By observable, the space axes that are cut before averaging, to save memory.
        shapes: By observable, the shape of one sub-ensemble's average.
    """

    def __init__(self, scope: Scope, samples: Mapping[int, np.ndarray]) -> None:
        """``samples`` holds each observable's values on a few paths."""
        self._scope = scope
        self._setup = setup = scope.setup
        self.has_functions = any(request.function for request in setup.outputs)
        full = {
            n: averaged_shape(o, samples[n], setup.points) for n, o in setup.observables.items()
        }
        stand_ins = [_stand_in(samples[n], shape) for n, shape in full.items()]
        self.early: dict[int, list[tuple[int, np.ndarray]]] = {n: [] for n in full}
        self.shapes = dict(full)
        self.templates: list[Output] = []
        self._shapes: list[tuple[int, ...]] = []
        self._late: list[list[tuple[int, np.ndarray]]] = []
        for request in setup.outputs:
            shape = (
                self._call(request, stand_ins).shape if request.function else full[request.index]
            )
            self._add(request, shape)

    def apply(self, means: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the outputs of some sub-ensembles. All arrays have those as their first axis."""
        by_number = dict(zip(self._setup.observables, means, strict=True))
        outputs = []
        for n, request in enumerate(self._setup.outputs):
            if request.function:
                each = [self._call(request, own) for own in zip(*means, strict=True)]
                if any(values.shape != self._shapes[n] for values in each):
                    raise request.function.fail("returned different shapes on different calls.")
                values = np.stack(each)
            else:
                values = by_number[request.index]
            outputs.append(self.select(n, values.real))
        return outputs

    def select(self, n: int, values: np.ndarray) -> np.ndarray:
        """Keep the chosen points of output n, given as (sub-ensembles, lines, time, ...)."""
        for axis, indices in self._late[n]:
            values = values.take(indices, axis=2 + axis)
        return values

    def selections(self) -> list[list[tuple[int, list[int]]]]:
        """Return the indices kept on each axis that is not kept whole, as plain data."""
        cuts = (*self.early.values(), *self._late)
        return [[(axis, indices.tolist()) for axis, indices in own] for own in cuts]

    def _add(self, request: OutputRequest, shape: tuple[int, ...]) -> None:
        setup, n = self._setup, request.index
        axes = self._axes(request, shape)
        late = []
        for d, axis in enumerate(axes):
            is_cut = len(axis.indices) < axis.length
            if is_cut and 0 < d <= setup.space_dims and not self.has_functions:
                self.early[n].append((d, axis.indices))
                self.shapes[n] = (
                    *self.shapes[n][: 1 + d],
                    len(axis.indices),
                    *self.shapes[n][2 + d :],
                )
            elif not axis.is_whole:
                late.append((d, axis.indices))
        self._shapes.append(shape)
        self._late.append(late)

        kept = (shape[0], *(len(axis.indices) for axis in axes))
        compare, compare_error = self._comparison(request.compare, axes, kept)
        is_scatter = n in setup.observables and setup.observables[n].scatters
        self.templates.append(
            Output(
                label=request.label,
                stage=setup.stage,
                index=n,
                axes={axis.name: axis.coordinates for axis in axes},
                mean=np.broadcast_to(np.nan, kept),
                compare=compare,
                compare_error=compare_error,
                kind="scatter"
                if is_scatter
                else "density"
                if axes[-1].name.startswith("bin")
                else "mean",
                cutoff=request.cutoff,
            )
        )

    def _axes(self, request: OutputRequest, shape: tuple[int, ...]) -> list[KeptAxis]:
        setup = self._setup
        name, times = ("w", setup.frequencies()) if request.transforms[0] else ("t", setup.times())
        axes = [_whole(name, times if shape[1] == setup.points else times[-1:])]
        for axis in range(setup.space_dims):
            axes.append(self._space_axis(request, axis, shape[2 + axis]))
        axes += self._further_axes(request, shape[2 + setup.space_dims :])
        if len(request.axes) > len(axes):
            raise InputError(
                f"axes has {len(request.axes)} entries for output {request.index}, which has "
                f"{len(axes)} axes: {', '.join(axis.name for axis in axes)}."
            )
        for d, entry in enumerate(request.axes):
            chosen = selected(entry, len(axes[d].indices))
            axes[d] = attrs.evolve(
                axes[d], coordinates=axes[d].coordinates[chosen], indices=axes[d].indices[chosen]
            )
        return axes

    def _space_axis(self, request: OutputRequest, d: int, length: int) -> KeptAxis:
        """Return an axis at the user's coordinates, though ``solve`` may have refined it."""
        setup, in_k_space = self._setup, request.transforms[1 + d]
        name = ("k" * in_k_space + "xyz"[d]) if d < 3 else f"{'xk'[in_k_space]}{d + 1}"
        run, shown = setup.grid.axes[d], setup.user_grid.axes[d]
        if length == 1:
            return _whole(name, np.array([0.0 if in_k_space else shown.origin + shown.extent / 2]))
        if length != run.sites:
            run = shown = next(c.grid.axes[d] for c in setup.fields if c.grid.sites[d] == length)
        if not _contains(run, shown, in_k_space):
            raise InputError(
                f"Output {request.index} keeps axis {name}, and a lattice of {run.sites} sites "
                f"does not hold the {shown.sites} coordinates that the problem gives it."
            )
        if in_k_space:
            indices = (np.arange(shown.sites) - shown.sites // 2) % length
            return KeptAxis(name, shown.ascending_wave_numbers(), indices, length)
        indices = np.arange(shown.sites) * round(shown.spacing / run.spacing)
        return KeptAxis(name, shown.positions(), indices, length)

    def _further_axes(self, request: OutputRequest, lengths: tuple[int, ...]) -> list[KeptAxis]:
        """Return the axes after space: the bins, or the own axes, of an observable that fits."""

        def fits(full: Sequence[int]) -> bool:
            pairs = zip(lengths, full, strict=False)
            return len(full) == len(lengths) and all(n in (1, m) for n, m in pairs)

        observables = self._setup.observables
        own_first = [observables[n] for n in sorted(observables, key=lambda n: n != request.index)]
        for observable in own_first:
            if (indexed := indexed_of(observable)) and fits(indexed.shape):
                named = zip(lengths, indexed.axes.items(), strict=True)
                return [_whole(name, coordinates[:n]) for n, (name, coordinates) in named]
            if fits([len(edges) - 1 for edges in observable.bin_edges]):
                pairs = zip(lengths, observable.bin_edges, strict=True)
                kept = [edges if n > 1 else edges[[0, -1]] for n, edges in pairs]
                return [_whole(f"bin{d}", (e[:-1] + e[1:]) / 2) for d, e in enumerate(kept)]
        if lengths and request.function and not any(map(indexed_of, own_first)):
            raise request.function.fail(
                f"returned the extra axes {lengths}, which match no binranges."
            )
        return [_whole(f"index{d}", np.arange(float(n))) for d, n in enumerate(lengths)]

    def _call(self, request: OutputRequest, means: Sequence[np.ndarray]) -> np.ndarray:
        """Apply an output function to one sub-ensemble's averages."""
        setup, function = self._setup, request.function
        assert function is not None
        pairs = zip(setup.observables.items(), means, strict=True)
        by_number = {n: values for (n, o), values in pairs if not o.is_watched}
        means = list(by_number.values())
        own = by_number.get(request.index)
        rank = own.ndim if own is not None else 2 + setup.space_dims
        if own is None and all(values.ndim > rank for values in means):
            rank = means[0].ndim
        o = [by_number.get(n) for n in range(max(by_number) + 1)]
        axes = {"lines": {len(values) for values in means}, "time": {setup.points}}
        axes |= {
            name: {n}
            for name, n in zip(space_names(setup.space_dims), setup.grid.sites, strict=True)
        }
        values = _stacked(function, function(o, self._output_context(rank)), axes)
        lattices = [setup.grid.sites, *(cell.grid.sites for cell in setup.fields)]
        lengths = values.shape[1 : 2 + setup.space_dims]
        if not values.size or not any(
            all(n in (1, m) for n, m in zip(lengths, (setup.points, *sites), strict=True))
            for sites in lattices
        ):
            raise function.fail(
                f"returned shape {values.shape}, but {('lines', setup.points, *setup.grid.sites)} "
                "is needed, where an axis may also have length 1."
            )
        return values

    def _output_context(self, rank: int) -> Context:
        setup = self._setup
        positions = [setup.times(), *(axis.positions() for axis in setup.grid.axes)]
        wave_numbers = [setup.frequencies(), *(axis.wave_numbers() for axis in setup.grid.axes)]
        return self._context(_shaped(positions, rank), _shaped(wave_numbers, rank))

    def _context(self, positions: list[np.ndarray], wave_numbers: list[np.ndarray]) -> Context:
        local = coordinate_names(positions, wave_numbers) | {"w": wave_numbers[0]}
        return Context(self._scope, positions[0], None, local=local)

    def _comparison(
        self, compare: Callback | None, axes: list[KeptAxis], shape: tuple[int, ...]
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        if compare is None:
            return None, None
        coordinates = _shaped([axis.coordinates for axis in axes], len(shape))
        given = compare(self._context(coordinates, coordinates))
        named = dict(zip(["lines", *(axis.name for axis in axes)], shape, strict=True))
        if isinstance(given, Comparison):
            return _broadcast(compare, given.value, named), _broadcast(compare, given.error, named)
        return _broadcast(compare, given, named), None


def _whole(name: str, coordinates: np.ndarray) -> KeptAxis:
    return KeptAxis(name, coordinates, np.arange(len(coordinates)), len(coordinates))


def _contains(run: Axis, shown: Axis, in_k_space: bool) -> bool:
    if in_k_space:
        return run.sites >= shown.sites and abs(run.dk / shown.dk - 1) < 1e-12
    ratio = shown.spacing / run.spacing
    return abs(ratio / max(round(ratio), 1) - 1) < 1e-12


def _shaped(vectors: list[np.ndarray], rank: int) -> list[np.ndarray]:
    """Shape coordinates to broadcast against (lines, time, space..., bins...)."""
    return [
        vector_at(vector, 1 + d - rank)[(np.newaxis,) * (1 + d)] for d, vector in enumerate(vectors)
    ]


def _stand_in(lines: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a plausible average, on which an output function can be tried."""
    mean = lines.mean(axis=-1)[:, np.newaxis]
    return np.broadcast_to(
        mean if mean.ndim == len(shape) and len(mean) == shape[0] else 1.0, shape
    )


def _stacked(callback: Callback, value: Any, axes: Mapping[str, Collection[int]]) -> np.ndarray:
    """Return a result, or a list of them joined, with at least these axes. Lines are the first."""
    if isinstance(value, list | tuple) and value:
        blocks = [_stacked(callback, item, axes) for item in value]
        try:
            return join_rows(blocks)
        except ValueError:
            shapes = [block.shape for block in blocks]
            raise callback.fail(f"returned a list whose items have the shapes {shapes}.") from None
    array = as_array(callback, value)
    return array.reshape(with_missing_axes(callback, array.shape, axes))


def _broadcast(compare: Callback, value: Any, lengths: Mapping[str, int]) -> np.ndarray:
    shape = tuple(lengths.values())
    if isinstance(value, list | tuple) and len(value) != shape[0] and len(value) == shape[1]:
        value = np.array(value)
    array = _stacked(compare, value, {name: (n,) for name, n in lengths.items()}).real
    try:
        return np.array(np.broadcast_to(array, shape))
    except ValueError:
        if array.squeeze().shape == tuple(length for length in shape if length > 1):
            return np.array(array.reshape(shape))
        raise compare.fail(f"returned shape {array.shape}, but its output has {shape}.") from None
