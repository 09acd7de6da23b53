"""The backends that run on NumPy, and the check of a compiled one against them."""
