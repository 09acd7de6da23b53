"""The problem as the user writes it, and the frozen set-up resolved from it."""
