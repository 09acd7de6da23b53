"""The errors and the warning that users see."""

import difflib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pyxspde.notebook import ShortTraceback


class InputError(ValueError, ShortTraceback):
    """A problem, option or file cannot be used. The message names the cause."""


class OtherRunError(InputError):
    """A file cannot be resumed, because it holds a run of another problem."""


class RunError(RuntimeError, ShortTraceback):
    """A run that had started could not finish.

    If it finished and only its file could not be written, the attribute ``result`` has the result.
    """


class SaveError(RunError):
    """A run finished, but its file could not be written.

    ``result`` holds the result, and ``rescued`` is the file that took it instead, if any did.
    ``cause`` is the error that writing met.
    """

    cause: Exception
    result: Any = None
    rescued: Path | None = None


class PyxspdeWarning(UserWarning):
    """A result needs care: paths overflowed, a plugin was skipped, a tolerance was missed."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return `` Did you mean 'x'?`` for the nearest known name, or "" if none is near."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
