"""How a track's steps relate to the fine ones, whose noise it shares."""

import attrs

from pyxspde.kernels.arrays import Array


@attrs.frozen(kw_only=True)
class Stepping:
    """How a track steps.

    Attributes:
        steps: Its steps between outputs.
        stride: Fine steps in one of its own.
        remembered_steps: Earlier steps whose fields stay in the state, for transforms in time.
        keeps_fine_uniforms: Its uniform noise is the smallest of the fine ones, as in xSPDE's
            checks. Otherwise that is mapped back to a uniform law.
    """

    steps: int
    stride: int = 1
    remembered_steps: int = 0
    keeps_fine_uniforms: bool = False

    def own_uniforms(self, smallest: Array) -> Array:
        """Return this track's uniform noise, given the smallest of the fine ones in its step."""
        return smallest if self.keeps_fine_uniforms else self.unit_uniforms(smallest)

    def unit_uniforms(self, smallest: Array) -> Array:
        """Map the smallest of the fine uniforms in a step back to the uniform law."""
        return smallest if self.stride == 1 else 1 - (1 - smallest) ** self.stride
