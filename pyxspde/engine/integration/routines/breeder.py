"""Breeding as compiled code, which a kernel calls as a hook and Python calls on arrays.

While the smallest weight w = exp(Re Ω) is below ``threshold`` times the mean, that path becomes a
copy of the heaviest, and ln 2 is taken from the log-weight of both. Always dropping w would bias
the averages, so with probability w/W the light path instead stays and takes the weight W, which is
twice the limit or half the heaviest, whichever is less. Among equal weights the first is taken.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from pyxspde.kernels import jit
from pyxspde.kernels.hooks import HOOK_ARGUMENTS, Hook, Tiles
from pyxspde.kernels.ir import Function, Module, Operand, Value, vector
from pyxspde.kernels.maths.exponentials import exp
from pyxspde.kernels.maths.logarithms import log
from pyxspde.noise.native import Fields, Record, lane_numbers
from pyxspde.noise.pcg import Pcg64, seed_pool

# Weights are summed in this many lanes on every CPU and backend, so all round alike.
_CHUNK = 32
_CHUNK_TYPE = vector("double", _CHUNK)

# One for each sub-ensemble and track, of which there are ``tracks``.
# Tiles lie ``tile_size`` apart in ``memory``. ``lightest`` and ``heaviest`` hold the extreme
# ``weights`` of each ``block`` of paths. ``failed`` is set if a replaced path was not finite.
_TRACK = Record(
    tracks="i64",
    memory="ptr",
    tile_size="i64",
    tiles="i64",
    rows="i64",
    weight_row="i64",
    paths="i64",
    threshold="double",
    pool="ptr",
    weights="ptr",
    block="i64",
    lightest="ptr",
    heaviest="ptr",
    failed="ptr",
    # For the hook: the recorder's own, and the number replaced in each of its steps.
    record="i64",
    record_context="ptr",
    first_step="i64",
    every="i64",
    replaced="ptr",
)


class Breeder:
    """Breeds sub-ensembles of so many ``paths``, whose log-weight Ω is the state's array ``cell``.

    Each has its ``seeds``, and the uniforms of ``np.random.default_rng([*seeds, step])``.
    """

    def __init__(
        self, paths: int, cell: int, threshold: float, seeds: Sequence[Sequence[int]]
    ) -> None:
        self._paths, self._cell = paths, cell
        self._pools = np.array([seed_pool(own) for own in seeds])
        # A search reads each block's extreme and then one block by vectors, so this balances them.
        block = _CHUNK * max(4, math.isqrt(paths) // 8)
        blocks = -(-paths // block)
        self._failed = np.zeros(1, np.int64)
        self._arrays = {
            "weights": np.zeros(blocks * block),
            "lightest": np.empty(blocks),
            "heaviest": np.empty(blocks),
            "failed": self._failed,
        }
        self._shared: dict[str, float] = {
            name: array.ctypes.data for name, array in self._arrays.items()
        }
        self._shared |= {"paths": paths, "threshold": threshold, "block": block}

    @property
    def weights(self) -> np.ndarray:
        """exp(Re Ω) after the last breeding, up to a factor."""
        return self._arrays["weights"]

    @property
    def has_replaced_failure(self) -> bool:
        """Whether the last hook replaced a path that was NaN or infinite, and so hid it."""
        return bool(self._failed[0])

    def breed(self, state: list[np.ndarray], step: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the state after breeding, and the number replaced in each sub-ensemble."""
        paths, units = self._paths, len(self._pools)
        # Two rows stand for the state: Re Ω, and the number of the path that each is a copy of.
        rows = np.zeros((2, units, -(-paths // _CHUNK) * _CHUNK))
        rows[0, :, :paths] = state[self._cell].real.reshape(units, paths)
        rows[1, :, :paths] = np.arange(units * paths).reshape(units, paths)
        memory = rows.reshape(2, -1, _CHUNK).swapaxes(0, 1).copy().reshape(-1, 2 * _CHUNK)
        context, breed = (
            self._records([(memory, 2, 0)]),
            _functions(_CHUNK, jit.current_target())[0],
        )
        address, spacing = context.ctypes.data, context.strides[0]
        replaced = np.array([breed(address + unit * spacing, step) for unit in range(units)])
        if replaced.max() >= 0:
            real, parents = (
                memory[:, n : n + _CHUNK].reshape(units, -1)[:, :paths].ravel() for n in (0, _CHUNK)
            )
            state = [values.take(parents.astype(np.intp), axis=-1) for values in state]
            state[self._cell].real = real
        return state, np.maximum(replaced, 0)

    def hook(
        self, tiles: Tiles, stride: int, recorder: Hook | None, steps: range
    ) -> tuple[Hook, np.ndarray]:
        """Return a hook that breeds after each stride and then calls any recorder at ``steps``.

        It fills the array (sub-ensembles, tracks, steps) with the number of paths replaced.
        """
        assert tiles.memory is not None
        self._failed[0], tracks = 0, []
        for specs, memory in zip(tiles.specs, tiles.memory, strict=True):
            rows = [spec.size * (1 + spec.is_complex) for spec in specs]
            tracks.append((memory, sum(rows), sum(rows[: self._cell])))
        context = self._records(tracks)
        replaced = np.zeros((*context.shape, len(steps)), np.int64)
        context.ravel()["replaced"] = replaced.ctypes.data + 8 * len(steps) * np.arange(
            context.size
        )
        context["first_step"], context["every"] = steps.start, steps.step
        if recorder:
            context["record"], context["record_context"] = recorder.function, recorder.context
        breed, address = _functions(tiles.occupants.shape[1], jit.current_target())
        owned = self, breed, context, recorder, replaced
        return Hook(address, context.ctypes.data, stride, True, owned), replaced

    def _records(self, tracks: Sequence[tuple[np.ndarray, int, int]]) -> np.ndarray:
        """Return them by sub-ensemble and track, given each track's tiles, rows and row of Re Ω."""
        units = np.arange(len(self._pools))
        records = np.zeros((len(units), len(tracks)), _TRACK.pack([]).dtype)
        for name, value in self._shared.items():
            records[name] = value
        for own, (memory, rows, weight_row) in zip(records.T, tracks, strict=True):
            tiles = len(memory) // len(units)
            own["memory"] = memory.ctypes.data + units * (tiles * memory.strides[0])
            own["pool"] = self._pools.ctypes.data + units * self._pools.strides[0]
            own["tile_size"], own["tiles"], own["tracks"] = memory.shape[1], tiles, len(tracks)
            own["rows"], own["weight_row"] = rows, weight_row
        return records


@functools.cache
def _functions(lanes: int, target: jit.Target) -> tuple:
    """Return ``breed(track, step)`` and the address of the hook, for tiles of so many lanes."""
    module = Module()
    f = module.function("breed", ["ptr", "i64"], "i64")
    f.finish(_BreedingCode(f, _TRACK.at(f.arguments[0]), lanes).breed(f.arguments[1]))

    f = module.function("hook", HOOK_ARGUMENTS)
    context, number, tile, step, _ = f.arguments
    first = _TRACK.at(context)
    tiles = first.tiles
    unit = tile // tiles
    with f.when(tile + 1 >= (unit + 1) * tiles):
        track = _TRACK.at(context, unit * first.tracks + number)
        replaced = f.call("i64", "breed", track.address, step)
        with f.when(step % track.every < 1):
            time = (step - track.first_step) // track.every
            f.store(f.intrinsic("smax", replaced, 0), track.replaced, time)
            record = track.record.cast("inttoptr", "ptr")
            with f.when(track.record > 0), f.loop(0, track.tiles) as each:
                state = f.offset(track.memory, each.index * track.tile_size)
                own = unit * tiles + each.index
                f.call("void", record, track.record_context, number, own, step, state)
    library = jit.compile_ir(str(module))
    return library.function("breed", "pi", "i"), library.address("hook")


class _BreedingCode:
    def __init__(self, f: Function, track: Fields, lanes: int) -> None:
        self._f, self._track, self._lanes = f, track, lanes
        self._weights, self._paths, self._block = track.weights, track.paths, track.block
        self._blocks = (self._paths + self._block - 1) // self._block

    def breed(self, step: Value) -> Value:
        """Emit it all, and return the number replaced, which is -1 if no path was too light."""
        f, track, weights = self._f, self._track, self._weights
        total, replaced, goes_on = f.stack("double"), f.stack("i64"), f.stack("i1")
        f.store(self._weigh(), total)
        f.store(f.constant("i64", -1), replaced)
        share = track.threshold / self._paths.cast("sitofp", "double")
        f.store(self._extreme("<")[0] < share * f.load("double", total), goes_on)
        with f.when(f.load("i1", goes_on)):
            generator = Pcg64(track.pool, step)
            f.store(f.constant("i64", 0), replaced)
            with f.repeat_while(lambda: f.load("i1", goes_on)):
                (light, light_block), (heavy, heavy_block) = map(self._extreme, "<>")
                limit = share * f.load("double", total)
                raised = self._better("<", 2 * limit, heavy * 0.5)
                f.store((light < limit) & (raised > light), goes_on)
                with f.when(f.load("i1", goes_on)):
                    lightest = self._first_with(light, light_block)
                    stays = generator.uniform() * raised < light
                    with f.when(stays):
                        self._add_to_log_weight(lightest, log(raised / light))
                        f.store(raised, weights, lightest)
                    with f.when(~stays):
                        heaviest = self._first_with(heavy, heavy_block)
                        self._add_to_log_weight(heaviest, -math.log(2))
                        self._copy(heaviest, lightest)
                        for path in (lightest, heaviest):
                            f.store(heavy * 0.5, weights, path)
                        self._find_extremes(heavy_block)
                        f.store(f.load("i64", replaced) + 1, replaced)
                    self._find_extremes(light_block)
                    change = f.select(stays, raised - light, -light)
                    f.store(f.load("double", total) + change, total)
            with f.loop(self._paths, track.tiles * self._lanes) as spare:
                self._copy(self._paths - 1, spare.index)
        return f.load("i64", replaced)

    def _weigh(self) -> Value:
        """Emit w = exp(Re Ω - max Re Ω) and each block's extremes; return Σ w."""
        f, track, weights, lanes = self._f, self._track, self._weights, self._lanes
        first, tile_size = f.offset(track.memory, track.weight_row * lanes), track.tile_size
        with f.loop(0, track.tiles) as tile:
            row = f.load(vector("double", lanes), first, tile.index * tile_size)
            f.store(row, weights, tile.index * lanes)
        [largest] = self._scan(">", f.constant("i64", 0), self._paths)
        with f.loop(0, self._paths, _CHUNK, [f.constant(_CHUNK_TYPE, 0.0)]) as chunk:
            own = exp(f.load(_CHUNK_TYPE, weights, chunk.index) - largest)
            f.store(own, weights, chunk.index)
            chunk.next = [chunk.values[0] + f.select(self._is_path(chunk.index), own, 0.0)]
        total = self._reduced("+", chunk.values[0])
        with f.loop(0, self._blocks) as block:
            self._find_extremes(block.index)
        return total

    def _is_path(self, first: Value) -> Value:
        return lane_numbers(self._f, _CHUNK) < self._paths - first

    def _better(self, order: str, a: Value, b: Value) -> Value:
        return self._f.select(self._f.compare(order, a, b), a, b)

    def _reduced(self, operation: str, values: Value) -> Value:
        while (half := values.lanes // 2) > 0:
            a, b = (self._f.shuffle(values, values, range(n, n + half)) for n in (0, half))
            values = a + b if operation == "+" else self._better(operation, a, b)
        return values

    def _scan(self, orders: str, start: Value, stop: Value) -> list[Value]:
        """Return the least ("<") or greatest (">") of some weights."""
        f = self._f
        first = f.splat(f.load("double", self._weights, start), _CHUNK)
        whole = stop & -_CHUNK
        with f.loop(start, whole, _CHUNK, [first] * len(orders)) as chunk:
            own = f.load(_CHUNK_TYPE, self._weights, chunk.index)
            chunk.next = [
                self._better(o, own, x) for o, x in zip(orders, chunk.values, strict=True)
            ]
        with f.loop(whole, stop, _CHUNK, chunk.values) as rest:
            own = f.select(self._is_path(whole), f.load(_CHUNK_TYPE, self._weights, whole), first)
            rest.next = [self._better(o, own, x) for o, x in zip(orders, rest.values, strict=True)]
        return [self._reduced(o, x) for o, x in zip(orders, rest.values, strict=True)]

    def _find_extremes(self, block: Value) -> None:
        f, start = self._f, block * self._block
        light, heavy = self._scan(
            "<>", start, f.intrinsic("smin", start + self._block, self._paths)
        )
        f.store(light, self._track.lightest, block)
        f.store(heavy, self._track.heaviest, block)

    def _extreme(self, order: str) -> list[Value]:
        """Return the least or greatest weight, and the first block that holds it."""
        f = self._f
        table = self._track.lightest if order == "<" else self._track.heaviest
        first = [f.load("double", table), f.constant("i64", 0)]
        with f.loop(1, self._blocks, carry=first) as block:
            own, (best, place) = f.load("double", table, block.index), block.values
            is_better = f.compare(order, own, best)
            block.next = [self._better(order, own, best), f.select(is_better, block.index, place)]
        return block.values

    def _first_with(self, weight: Value, block: Value) -> Value:
        f, start = self._f, block * self._block
        stop = f.intrinsic("smin", start + self._block, self._paths)
        with f.loop(start, stop, _CHUNK, [stop]) as chunk:
            is_equal = f.compare("==", f.load(_CHUNK_TYPE, self._weights, chunk.index), weight)
            mask = f.emit("i32", f"bitcast {is_equal.typed} to i32").cast("zext", "i64")
            place = chunk.index + f.call("i64", "llvm.cttz.i64", mask, f.constant("i1", False))
            chunk.next = [f.intrinsic("smin", chunk.values[0], f.select(mask > 0, place, stop))]
        return chunk.values[0]

    def _element(self, path: Value, row: Value) -> Value:
        track, lanes = self._track, self._lanes
        place = path // lanes * track.tile_size + row * lanes + path % lanes
        return self._f.offset(track.memory, place)

    def _add_to_log_weight(self, path: Value, change: Operand) -> None:
        place = self._element(path, self._track.weight_row)
        self._f.store(self._f.load("double", place) + change, place)

    def _copy(self, parent: Value, child: Value) -> None:
        f = self._f
        with f.loop(0, self._track.rows) as row:
            place = self._element(child, row.index)
            with f.when(~(abs(f.load("double", place)) < math.inf), rarely=True):
                f.store(f.constant("i64", 1), self._track.failed)
            f.store(f.load("double", self._element(parent, row.index)), place)
