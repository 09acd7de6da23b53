"""Generated vector code for ``fourier`` and ``mode_filter``, on lattices of any size.

Data are planes of doubles laid out [site][lane], with real and imaginary parts apart, so that a
butterfly needs no shuffle. The modules build on each other in this order: ``lines`` (memory),
``butterflies`` (short transforms), ``fft`` (lengths with small factors), ``convolution`` (any
length), ``axes`` (any basis), ``axis_passes`` and ``separable`` (lattices) and ``plans`` (compiled
entry points). ``harmonics`` has the transform in time.
"""

from pyxspde.kernels.transforms.plans import TransformPass, TransformPlan, filter_plan, fourier_plan

__all__ = ["TransformPass", "TransformPlan", "filter_plan", "fourier_plan"]
