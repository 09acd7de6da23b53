"""Short runs at any resolution, and the model of the errors that they give.

A constant marked "derived" follows from a formula. One marked "tuned" is an empirical choice with
no derivation: after changing it, check with benchmarks/trust that tolerances are still met.
"""
