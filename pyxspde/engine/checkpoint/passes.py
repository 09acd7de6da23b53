"""What a checkpoint holds: each pass over an ensemble, and each decision between passes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyxspde.engine.checkpoint.fingerprint import differences
from pyxspde.errors import InputError


class PassLog:
    """Records passes in order, so that a resumed run can replay them. ``path`` is for messages."""

    def __init__(self, path: Path, saved: dict[str, Any] | None = None) -> None:
        self._path = path
        self._entries: list[dict[str, Any]] = list(saved["entries"]) if saved else []
        self._decisions: dict[str, Any] = dict(saved["decisions"]) if saved else {}
        self._next = 0

    def enter(self, fingerprint: dict[str, Any]) -> dict[str, Any] | None:
        """Begin the next pass, and return the saved state of it if there is one."""
        if self._next == len(self._entries):
            self._entries.append({"identity": fingerprint, "state": None})
        entry = self._entries[self._next]
        if found := differences(entry["identity"], fingerprint):
            raise InputError(
                f"Cannot resume {self._path}, which holds another run: {'; '.join(found)}. "
                "Undo that, or start afresh with another file."
            )
        self._next += 1
        return entry["state"]

    def record(self, state: dict[str, Any]) -> None:
        """Keep the state of the pass under way."""
        self._entries[self._next - 1]["state"] = state

    def remember(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self._decisions:
            self._decisions[key] = compute()
        return self._decisions[key]

    def as_data(self) -> dict[str, Any]:
        return {"entries": self._entries, "decisions": self._decisions}
