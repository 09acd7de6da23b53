"""Views of a large system's array that cannot share its nodes, such as a vector cut into rows."""

from collections.abc import Callable

import attrs
import numpy as np

from pyxspde.kernels.tracing.elements import Elements, combined, elements_of
from pyxspde.kernels.tracing.tracer import Memory, Tracer

Move = Callable[[Elements], Elements]


class _Mirror(Memory):
    """Keeps a view in step with its base: rebuilds it when stale, and passes its writes on."""

    def __init__(self, base: Tracer, move: Move) -> None:
        super().__init__(base.memory)
        self._base, self._move = base, move
        self.view = move(elements_of(base)).tracer(base.dtype, self)

    def check(self) -> None:
        if self.seen != self.writes[0]:
            fresh = self._move(elements_of(self._base)).stored(self.view.layout)
            for part, nodes in zip(self.view.stored, fresh, strict=True):
                part[...] = nodes
            self.seen = self.writes[0]

    def record_write(self) -> None:
        whole = elements_of(self._base)
        numbers = np.arange(whole.which.size).reshape(whole.which.shape)
        places = self._move(attrs.evolve(whole, which=numbers)).which

        def assign(arrays: list[np.ndarray]) -> np.ndarray:
            result = arrays[0].copy()
            result.flat[places] = arrays[1]
            return result

        own = Elements.of(whole.trace, self.view.stored, self.view.layout)
        self._base[...] = combined([whole, own], assign).tracer(self._base.dtype)
        self.seen = self.writes[0]


def rearranged_view(base: Tracer, move: Move) -> Tracer:
    """Return what NumPy gives as a view of ``base``."""
    return _Mirror(base, move).view
