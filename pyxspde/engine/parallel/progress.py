"""A progress bar with the time left, on stderr."""

import sys
import time
from typing import Any

# A run that ends sooner than this shows no bar, and does not pay for loading one.
_DELAY_SECONDS = 0.5


class ProgressBar:
    def __init__(self, is_wanted: bool | None, title: str) -> None:
        """With ``is_wanted`` unset, the bar is shown if stderr is a terminal."""
        self._is_wanted = (
            sys.stderr is not None and sys.stderr.isatty() if is_wanted is None else is_wanted
        )
        self._title = "".join(c if c.isprintable() else " " for c in title)[:40] or "Running"
        self._began = time.monotonic()
        self._display: Any = None
        self._task: Any = None

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: object) -> None:
        if self._display:
            self._display.stop()

    def show(self, fraction: float) -> None:
        if self._display:
            self._display.update(self._task, completed=fraction)
        elif self._is_wanted and time.monotonic() - self._began > _DELAY_SECONDS:
            from rich import progress
            from rich.console import Console

            self._display = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeRemainingColumn(),
                progress.TextColumn("left"),
                console=Console(stderr=True),
                transient=sys.stderr.isatty(),
                refresh_per_second=4,
                redirect_stdout=False,
            )
            self._task = self._display.add_task(self._title, total=1.0, completed=fraction)
            self._display.start()
