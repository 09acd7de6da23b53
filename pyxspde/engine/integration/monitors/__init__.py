"""NumPy work between calls of the backend. To add some, write a ``Monitor`` and list it here."""

from pyxspde.engine.integration.monitors.breeding import Breeding
from pyxspde.engine.integration.monitors.extreme_values import ExtremeValues
from pyxspde.engine.integration.monitors.monitor import Monitor
from pyxspde.engine.integration.monitors.next_stage_fields import NextStageFields
from pyxspde.engine.integration.monitors.numpy_observables import NumpyObservables
from pyxspde.engine.integration.monitors.raw_fields import RawFields
from pyxspde.engine.integration.monitors.spectra import Spectra

# They are visited in this order, so one that changes the paths goes before those that read them.
MONITORS: tuple[type[Monitor], ...] = (
    Breeding,
    RawFields,
    NumpyObservables,
    ExtremeValues,
    NextStageFields,
    Spectra,
)
