"""From a model of the errors to the cheapest run that reaches a goal, and its check.

A constant marked "derived" follows from a formula. One marked "tuned" is an empirical choice with
no derivation: after changing it, check with benchmarks/trust that tolerances are still met.
"""
