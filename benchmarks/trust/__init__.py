"""Problems from the literature with known answers, to count how often `solve` is right."""

from .case import Case, load_cases

__all__ = ["Case", "load_cases"]
