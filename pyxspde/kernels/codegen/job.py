"""The arguments of a call to a kernel, which Python writes and generated code reads."""

import enum

from pyxspde.kernels.codegen.buffers import padded


class Job(enum.IntEnum):
    """Indices into the int64 array of a call's arguments. A ``TrackJob`` follows for each track."""

    POOL, WORK = 0, 1
    NOISE_CONTEXT, NOISE_PREPARE, NOISE_FILL = 2, 3, 4
    # Arrays: a start and a size for each unit, and the number of tiles for each group.
    GROUPS, STARTS, SIZES, TILES = 5, 6, 7, 8
    ORIGIN, STEP_SIZE, OUTPUT_EVERY = 9, 10, 11
    IS_FRESH, FIRST_STEP, LAST_STEP, FIRST_OUTPUT_STEP, OUTPUTS = 12, 13, 14, 15, 16
    # See ``hooks.Hook``. All tiles take ``TOGETHER`` steps before any goes on, unless it is 0.
    HOOK, HOOK_CONTEXT, HOOK_EVERY, TOGETHER = 17, 18, 19, 20
    # For ``lockstep``: the tiles at which cohorts begin and the last ends, and a record for each.
    COHORTS, BOUNDS, RECORDS, PATHS = 21, 22, 23, 24
    # Memory for each tile of a cohort. Strides count doubles from one tile to the next.
    SCRATCH, MOST_TILES, NOISE, NOISE_STRIDE, NOISE_STEPS = 25, 26, 27, 28, 29
    NOISE_STATES, NOISE_STATE_STRIDE = 30, 31
    # The function that answers a call-out, given its number, and whether it has done so.
    CALL_OUT, ANSWERED = 32, 33


class TrackJob(enum.IntEnum):
    STRIDE, NORMAL_SCALE, STATE, IS_PLAIN = 0, 1, 2, 3
    # Scratch (powers, outputs, rows, units) for one group, or in lockstep for each.
    SUMS = 4
    # The means and any spreads: (powers - 1, groups, units, outputs, rows).
    MOMENTS = 5

    def of(self, track: int) -> int:
        return len(Job) + track * len(TrackJob) + self


def powers(track: int, spread: bool) -> int:
    """Return how many arrays of sums a track has."""
    return 3 if spread and track == 0 else 2


def tile_size(rows: int, lanes: int) -> int:
    """Return the doubles from one tile's state to the next one's."""
    return padded(rows * lanes) if rows * lanes > 64 else rows * lanes
