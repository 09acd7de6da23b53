"""How a track's steps relate to the fine ones, whose noise it shares."""

import attrs

from pyxspde.kernels.arrays import Array


@attrs.frozen(kw_only=True)
class Stepping:
    """How a track steps.

    Attributes:
        steps: Its steps between outputs.
        stride: Fine steps in one of its own.
        remembers: Earlier steps whose fields stay in the state, for transforms in time.
        keeps_fine_uniforms: Its uniform noise is the smallest of the fine ones, as in xSPDE's
            checks. Otherwise that is mapped back to a uniform law.
    """

    steps: int
    stride: int = 1
    remembers: int = 0
    keeps_fine_uniforms: bool = False

    def own_uniforms(self, smallest: Array) -> Array:
        """Return this track's unit uniforms, given the smallest of the fine ones in its step."""
        if self.stride == 1 or self.keeps_fine_uniforms:
            return smallest
        return 1 - (1 - smallest) ** self.stride
