"""Gaussian boson sampling: squeezed light in a random, lossy network of 12 ports.

Half of the inputs are squeezed by r = 1, and each output has a detector that clicks for one photon
or more. Positive-P samples give the distribution of the clicks in all, and in the two halves of the
detectors. The exact values come from a determinant for each subset of the modes, which is out of
reach beyond a few tens of modes. The samples' cost grows only as the square of their number.
"""

from pyxspde import phase as xp


def problem(modes=12, squeezing=1.0, transmission=0.8):
    half = modes // 2
    return xp.gaussian(
        name="Boson sampling",
        sqz=[squeezing] * half,
        matrix=xp.unitary(modes, seed=1),
        tr=[transmission] * modes,
        observe=[xp.clicks(groups=[modes]), xp.clicks(groups=[half, modes - half])],
        ensembles=[10_000, 20],
        olabels=["Probability", "Joint probability"],
        glabels=[["t", "Clicks"], ["t", "Clicks in one half", "Clicks in the other"]],
    )
