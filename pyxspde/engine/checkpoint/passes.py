"""What a checkpoint holds: each pass over an ensemble, and each decision between passes."""

import ast
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import attrs

from pyxspde.engine.checkpoint.fingerprint import differences
from pyxspde.errors import OtherRunError
from pyxspde.problem.resolve import Resolution


@attrs.frozen(kw_only=True, eq=False)
class StoredSample:
    """Consecutive sub-ensembles of one noise stream, as a checkpoint holds them.

    Attributes:
        size: The paths in a sub-ensemble.
        methods: The name of each stage's method.
        passes: The number of each pass, among those of all samples, and its sub-ensembles.
    """

    fine: Resolution
    coarse: Resolution | None
    stream: int
    size: int
    methods: tuple[str, ...]
    passes: list[tuple[int, int]] = attrs.Factory(list)

    @property
    def paths(self) -> int:
        return self.size * sum(count for _, count in self.passes)


class PassLog:
    """Records passes in order, so that a resumed run can replay them. ``path`` is for messages.

    Another version of ``solve`` asks for other passes, in another order. Those that it left are
    *inherited*: they are found by their resolution, stream, size and sub-ensembles instead.
    """

    def __init__(self, path: Path, saved: dict[str, Any] | None = None) -> None:
        self._path = path
        self._entries: list[dict[str, Any]] = list(saved["entries"]) if saved else []
        self._decisions: dict[str, Any] = dict(saved["decisions"]) if saved else {}
        self._inherited = self._next = 0
        self._current: dict[str, Any] = {}

    def inherit(self, version: str) -> None:
        """Before the first pass, set aside those that were made before this version first ran."""
        is_solve = all(_key(entry["identity"])[-1] != "simulate" for entry in self._entries)
        count = self.remember(f"passes before {version}", lambda: len(self._entries) * is_solve)
        self._inherited = self._next = count

    def inherited_samples(self) -> list[StoredSample]:
        """Return the inherited samples in the order of their streams, without trials (stream 0)."""
        samples: dict[tuple[Any, ...], StoredSample] = {}
        number = 0
        for entry in self._entries[: self._inherited]:
            resolution, size, kind = _key(entry["identity"])
            fine, coarse, stream = _read_resolutions(resolution)
            if not stream:
                continue
            settings = entry["identity"]["settings"]
            methods = tuple(text for name, text in settings.items() if name.startswith("method"))
            new = StoredSample(
                fine=fine, coarse=coarse, stream=stream, size=int(size), methods=methods
            )
            sample = samples.setdefault((stream, size, methods), new)
            sample.passes.append((number, int(kind.split(",")[1])))
            number += 1
        return [samples[key] for key in sorted(samples)]

    def enter(self, fingerprints: Iterator[dict[str, Any]]) -> dict[str, Any] | None:
        """Begin the next pass, and return the saved state of it if there is one.

        The first fingerprint is the one to store. A saved pass may match any of them.
        """
        fingerprint = next(fingerprints)
        inherited = self._entries[: self._inherited]
        entry = next((x for x in inherited if _key(x["identity"]) == _key(fingerprint)), None)
        is_in_order = entry is None
        if entry is None:
            if self._next == len(self._entries):
                self._entries.append({"identity": fingerprint, "state": None})
            entry = self._entries[self._next]
        found = differences(entry["identity"], fingerprint)
        if found and all(differences(entry["identity"], earlier) for earlier in fingerprints):
            raise OtherRunError(
                f"Cannot resume {self._path}, which holds another run: {'; '.join(found)}. "
                "Undo that, or start afresh with another file."
            )
        self._next += is_in_order
        self._current = entry
        return entry["state"]

    def record(self, state: dict[str, Any]) -> None:
        """Keep the state of the pass under way."""
        self._current["state"] = state

    def remember(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self._decisions:
            self._decisions[key] = compute()
        return self._decisions[key]

    def as_data(self) -> dict[str, Any]:
        return {"entries": self._entries, "decisions": self._decisions}


def _key(fingerprint: dict[str, Any]) -> tuple[str, str, str]:
    settings = fingerprint["settings"]
    return settings["the resolution"], settings["ensembles[0]"], settings["the kind of run"]


def _read_resolutions(text: str) -> tuple[Resolution, Resolution | None, int]:
    """Undo ``repr((fine, coarse, stream))``."""
    fine, coarse, stream = ast.literal_eval(re.sub("Resolution|steps=|sites=", "", text))
    return Resolution(*fine), Resolution(*coarse) if coarse else None, stream
