"""The state of a track's paths: named slots, each a list of arrays."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from pyxspde.kernels.arrays import Array, ArraySpec

Item = TypeVar("Item")
# Arrays by the name of their slot. The slot "fields" holds the field cells.
Slots = dict[str, list[Array]]

# Checkpoints hold states as flat lists that begin with these slots, in this order.
_FIRST_SLOTS = ("fields", "auxiliary", "remembered", "start values")


class StateLayout:
    """Where each slot lies in the flat list of arrays that a backend carries."""

    def __init__(self, slots: Mapping[str, Sequence[ArraySpec]]) -> None:
        self.specs: list[ArraySpec] = []
        self._places: dict[str, slice] = {}
        for name in dict.fromkeys([*_FIRST_SLOTS, *slots]):
            first = len(self.specs)
            self.specs += slots.get(name, ())
            self._places[name] = slice(first, len(self.specs))

    def split(self, state: Sequence[Item]) -> dict[str, list[Item]]:
        return {name: list(state[place]) for name, place in self._places.items()}

    def join(self, slots: Mapping[str, Sequence[Item]]) -> list[Item]:
        return [item for name in self._places for item in slots.get(name, ())]

    def visible(self, state: Sequence[Item]) -> list[Item]:
        """Return the cells that observables and the next stage are given."""
        return visible_cells(self.split(state))


def visible_cells(slots: Mapping[str, Sequence[Item]]) -> list[Item]:
    return [*slots["fields"], *slots.get("auxiliary", ())]
