"""The cost of a run in counted seconds: its operations, each at a fixed price.

Unlike work, this tells methods and kinds of sampling apart. Unlike a timing, it is the same on any
machine, so choices that rest on it are fixed by the seed.
"""

import math
from collections.abc import Iterator

from pyxspde.complexity.pilots.meshes import Mesh, Meshes
from pyxspde.engine.preparation.ensemble import Ensemble
from pyxspde.engine.preparation.stage import PreparedStage

# Prices in nanoseconds for each path and site, fitted to compiled code on one core with AVX-512.
_FREE = ("input", "const", "scalar", "table", "part")
_ARITHMETIC = (
    *("add", "subtract", "multiply", "negative", "absolute", "minimum", "maximum", "select"),
    *("less", "less_equal", "equal", "not_equal", "logical_and", "logical_or", "logical_not"),
)
_PRICES = (
    dict.fromkeys(_FREE, 0.0)
    | dict.fromkeys(_ARITHMETIC, 0.03)
    | dict.fromkeys(("divide", "sqrt", "take", "reduce", "product"), 0.2)
    | {"fourier": 1.0}
)
# Any other operation, such as a sine or a real transform; a random number; an output time.
_FUNCTION, _RANDOM, _OUTPUT = 0.6, 1.1, 3.0
# A Sobol coordinate. A noise has about this many in time, for up to this many modes of a lattice.
_COORDINATE, _COORDINATES_IN_TIME, _MODES, _MOST_COORDINATES = 18.0, 12, 9, 1024
# On a lattice, Sobol points make each random number this much dearer.
_SOBOL_ON_LATTICE = 2.0
# NumPy pays this for any operation, and a step that is not traced has about this many for each
# call of a callback. A step costs as much as this many elements, however few it has.
_NUMPY_OPERATION, _OPERATIONS_PER_CALL, _NUMPY_WIDTH = 1.0, 12, 1000
# Compiled code runs this many paths at the price of one.
_VECTOR_WIDTH = 16
# By backend, the price of a step at the rate of work that counts as about a second.
_USUAL_STEP = {"compiled": 7.0, "numpy": 100.0}
# Seconds to trace and prepare a run: a fixed part, and one for each operation of the step.
_PREPARING, _PREPARING_OPERATION = 0.03, 1e-4
# New code is compiled for each method, and each lattice, at this multiple of that.
_COMPILING = 5


class Costs:
    """Prices the runs of one problem with its methods and sampling.

    Attributes:
        preparing, compiling: The counted seconds before any run, and before the first of its kind.
        weight: How many times dearer a step is than a usual one, if it is dearer.
    """

    def __init__(self, example: Ensemble, meshes: Meshes, sobol: bool) -> None:
        self._meshes, self._sobol = meshes, sobol
        is_compiled = example.backend == "compiled"
        self._width = _VECTOR_WIDTH if is_compiled else _NUMPY_WIDTH
        prices = [list(_prices(stage, is_compiled)) for stage in example.prepared]
        self._step = max(map(sum, prices))
        self.weight = max(self._step / _USUAL_STEP[example.backend], 1)
        self._randoms = max(map(_randoms_per_site, example.prepared))
        self._output = _OUTPUT * (1 if is_compiled else 4)
        self.preparing = _PREPARING + _PREPARING_OPERATION * sum(map(len, prices))
        self.compiling = _COMPILING * self.preparing * is_compiled

    def seconds(self, fine: Mesh, coarse: Mesh | None, paths: float) -> float:
        """Return the counted seconds of a run, without its preparation."""
        meshes = self._meshes
        steps = max(meshes.total_steps(fine.steps), 1)
        sites = meshes.work(fine) / steps
        outputs = meshes.work(Mesh(1, fine.lattice)) * (2 if coarse else 1)
        random = _RANDOM + _SOBOL_ON_LATTICE * (self._sobol and sites > 1)
        each = (
            self._step * meshes.work(fine, coarse)
            + random * self._randoms * meshes.work(fine)
            + self._output * outputs
        )
        if self._sobol:
            in_time = max(min(steps, _COORDINATES_IN_TIME), meshes.total_steps(1))
            each += _COORDINATE * min(
                self._randoms * min(sites, _MODES) * in_time, _MOST_COORDINATES
            )
        return 1e-9 * each * max(paths, self._width / sites)


def _prices(stage: PreparedStage, is_compiled: bool) -> Iterator[float]:
    """Yield the price of each operation in a step."""
    step = stage.traceability.step
    if step.obstacle:
        yield from [_NUMPY_OPERATION] * (_OPERATIONS_PER_CALL * max(sum(step.calls.values()), 1))
        return
    sites = stage.setup.grid.size
    for operation, _, _, shape in step.signature[0]:
        if price := _PRICES.get(operation, _FUNCTION):
            # The components of a large system lie along further axes.
            length = max(math.prod(shape) / sites, 1)
            yield length * (price if is_compiled else _NUMPY_OPERATION + 10 * price)


def _randoms_per_site(stage: PreparedStage) -> int:
    specs = stage.layout.normals + stage.layout.uniforms
    return sum(math.prod(spec.components) for spec in specs) * stage.reads_noise
