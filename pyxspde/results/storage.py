"""Result files as a run uses them: saved with a checkpoint, and read back to resume."""

from pyxspde.results.hdf5 import load_checkpoint, save
from pyxspde.results.result import load

__all__ = ["load", "load_checkpoint", "save"]
