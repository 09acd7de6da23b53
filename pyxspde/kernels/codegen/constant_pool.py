"""The run-time data of a kernel, kept out of its code so that the code can be reused."""

import struct
from collections.abc import Hashable
from typing import Any

import numpy as np

from pyxspde.kernels.codegen.buffers import LINE


def aligned(size: int) -> np.ndarray:
    """Return uninitialised doubles that start on a cache line."""
    memory = np.empty(size + LINE)
    skip = -address_of(memory) % (8 * LINE) // 8
    return memory[skip : skip + size]


def address_of(array: np.ndarray) -> int:
    return int(array.__array_interface__["data"][0])


class ConstantPool:
    """A table of 8-byte constants and addresses, in a section for each routine.

    Indices count from the start of the section, so equal routines get equal code.
    """

    def __init__(self) -> None:
        self._words: list[int] = []
        self._indices: dict[Hashable, int] = {}
        self._owners: list[Any] = []

    def begin_section(self) -> int:
        """Return the first word of a new section."""
        self._indices = {}
        return len(self._words)

    def find(self, key: Hashable) -> int | None:
        return self._indices.get(key)

    def address(self, key: Hashable, address: int, owner: Any = None) -> int:
        """Return the index of an address, and keep the object that it lies in alive."""
        if key not in self._indices:
            self._indices[key] = len(self._indices)
            self._words.append(address)
            self._owners.append(owner)
        return self._indices[key]

    def number(self, key: Hashable, value: float) -> int:
        return self.address(key, struct.unpack("q", struct.pack("d", value))[0])

    def array(self, key: Hashable, values: np.ndarray) -> int:
        values = np.ascontiguousarray(values)
        return self.address(key, address_of(values), values)

    def words(self) -> np.ndarray:
        """Return the words, which are valid for as long as this pool lives."""
        return np.array(self._words, np.int64)
