"""Dividing an ensemble into tasks. Neither the number of workers nor any timing enters here, so
sums are made in the same order, and give the same bits, wherever the tasks run."""

from collections.abc import Sequence

import attrs
import numpy as np

# Parts of a lone sub-ensemble, from which a function of averages gets its sampling error.
# With 64, that error is itself known to about 9%.
JACKKNIFE_GROUPS = 64
# Site-steps in a compiled task: some tens of milliseconds.
_TASK_WORK = 1 << 24
_LATTICE_TASK_WORK = 1 << 22
# Elements of state in a NumPy task: enough to hide the overhead of a call, few for the cache.
_NUMPY_ELEMENTS = 1 << 14
# The most elements of state, and of averages, that a task holds where it has a choice.
_TASK_ELEMENTS = 1 << 19
# The most elements of history (128 MB if complex), for spectra, raw paths or iteration.
_HISTORY_ELEMENTS = 1 << 23
# Paths that generated code advances together: four AVX-512 vectors, or one on a lattice.
_TILE, _LATTICE_TILE = 32, 8
# Steps of one element of state that take a tenth as long as the smallest kernel takes to compile.
_IDLE_WORK = 1 << 22


@attrs.frozen(kw_only=True)
class Demands:
    """What one path costs, and what the engine may do with it.

    Attributes:
        state: Elements of state for a path; ``history`` are those kept until a stage ends.
        averages: Elements of averages for a unit.
        calls_numpy: NumPy is called at every step or output time.
        can_join: A task may hold several sub-ensembles, even if none may be divided.
        least_unit: The first unit of a sub-ensemble must hold this many paths.
        groups: The sub-ensemble must be averaged in at least this many parts.
    """

    work: int
    state: int
    history: int
    averages: int
    has_lattice: bool
    calls_numpy: bool
    is_compiled: bool
    can_regroup: bool
    can_join: bool = False
    least_unit: int
    groups: int


@attrs.frozen
class Task:
    """Units that run as one batch: whole sub-ensembles, or parts of one."""

    starts: np.ndarray
    sizes: np.ndarray

    @property
    def paths(self) -> int:
        return int(self.sizes.sum())


@attrs.frozen(kw_only=True)
class Partition:
    """A sub-ensemble of ``paths`` is averaged in ``parts`` units of at most ``unit_size``."""

    paths: int
    unit_size: int
    units_per_task: int
    spread: bool

    @property
    def parts(self) -> int:
        return _ceil(self.paths, self.unit_size)

    @property
    def paths_per_task(self) -> int:
        return self.unit_size * self.units_per_task

    @property
    def sub_ensembles_per_task(self) -> int:
        return self.paths_per_task // self.paths if self.parts == 1 else 1

    def tasks(self, sub_ensembles: range) -> "Tasks":
        return Tasks(self, sub_ensembles)


@attrs.frozen
class Tasks(Sequence[Task]):
    """The tasks for some sub-ensembles, made when they are asked for."""

    partition: Partition
    sub_ensembles: range

    def __len__(self) -> int:
        partition = self.partition
        if partition.parts == 1:
            return _ceil(len(self.sub_ensembles), partition.units_per_task)
        return len(self.sub_ensembles) * _ceil(partition.parts, partition.units_per_task)

    def __getitem__(self, index: int) -> Task:  # type: ignore[override]
        partition = self.partition
        paths, units = partition.paths, partition.units_per_task
        if partition.parts == 1:
            own = self.sub_ensembles[index * units : (index + 1) * units]
            return Task(np.arange(own.start, own.stop) * paths, np.full(len(own), paths))
        sub_ensemble, place = divmod(index, _ceil(partition.parts, units))
        parts = np.arange(place * units, min((place + 1) * units, partition.parts))
        offsets = parts * partition.unit_size
        sizes = np.minimum(partition.unit_size, paths - offsets)
        return Task(self.sub_ensembles[sub_ensemble] * paths + offsets, sizes)


def choose_partition(paths: int, sub_ensembles: int, demands: Demands, spread: bool) -> Partition:
    tile = _LATTICE_TILE if demands.has_lattice else _TILE
    target, unit_size = _paths_per_task(demands, tile), paths
    if paths > target and demands.can_regroup:
        unit_size = _ceil(_ceil(paths, _ceil(paths, target)), min(tile, target)) * min(tile, target)
    unit_size = max(min(unit_size, _ceil(paths, demands.groups)), demands.least_unit)
    parts = _ceil(paths, unit_size)
    if not demands.can_regroup and (parts > 1 or not demands.can_join):
        units = parts
    else:
        units = max(1, min(target // unit_size, _TASK_ELEMENTS // demands.averages))
        # Small units share a tile, so whole tiles of them waste no lanes.
        units -= units % _LATTICE_TILE if units > _LATTICE_TILE else 0
        units = min(units, parts if parts > 1 else sub_ensembles)
    return Partition(paths=paths, unit_size=unit_size, units_per_task=units, spread=spread)


def in_whole_tiles(partition: Partition, demands: Demands) -> Partition:
    """Return the partition to compile for, where idle lanes cost less than another kernel would.

    Units that fill whole tiles all get the same code, so short pilots share theirs.
    """
    size = _ceil(partition.unit_size, _TILE) * _TILE
    idle = (size - partition.unit_size) * partition.units_per_task * demands.work * demands.state
    may_idle = demands.can_regroup and not demands.has_lattice and idle <= _IDLE_WORK
    return attrs.evolve(partition, unit_size=size) if may_idle else partition


def _paths_per_task(demands: Demands, tile: int) -> int:
    for_numpy = _NUMPY_ELEMENTS // demands.state
    if not demands.is_compiled:
        wanted = for_numpy
    else:
        work = _LATTICE_TASK_WORK if demands.has_lattice else _TASK_WORK
        wanted = max(work // max(demands.work, 1), 4 * for_numpy * demands.calls_numpy)
        wanted = min(wanted, _TASK_ELEMENTS // demands.state)
        # A whole tile is worth more memory, short of lattices that fill the vectors by themselves.
        wanted = max(wanted, tile if demands.state <= _TASK_ELEMENTS else 1)
    return max(1, min(wanted, _HISTORY_ELEMENTS // max(demands.history, 1)))


def _ceil(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)
