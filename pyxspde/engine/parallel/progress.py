"""A progress bar with the time left, on stderr."""

import sys
import time
from typing import Any

from pyxspde.notebook import kernel_shell
from pyxspde.results.plan import duration

# A run that ends sooner than this shows no bar, and does not pay for loading one.
_DELAY_SECONDS = 0.5
# Each update of a notebook's bar is a message, and is kept if the notebook runs in a batch job.
_LEAST_SECONDS_BETWEEN, _MOST_SECONDS_BETWEEN = 0.25, 30.0
_BAR_WIDTH = 25


class NotebookLine:
    """A line that is written over again. Every front end can show that, with no widgets."""

    def __init__(self) -> None:
        self._width = 0

    def write(self, text: str) -> None:
        self._width = max(self._width, len(text))
        print(f"\r{text:{self._width}}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._width:
            print(file=sys.stderr, flush=True)
        self._width = 0


class ProgressBar:
    def __init__(
        self, is_wanted: bool | None, title: str, line: NotebookLine | None = None
    ) -> None:
        """With ``is_wanted`` unset, the bar is shown in a notebook or if stderr is a terminal.

        In a notebook, bars that are given one ``line`` take each other's place.
        """
        self._line = (line or NotebookLine()) if kernel_shell() else None
        self._owns_line = line is None
        if is_wanted is None:
            is_wanted = self._line is not None or (sys.stderr is not None and sys.stderr.isatty())
        self._is_wanted = is_wanted
        self._title = "".join(c if c.isprintable() else " " for c in title)[:40] or "Running"
        self._began = time.monotonic()
        self._first: float | None = None
        self._fraction = self._written_at = 0.0
        self._display: Any = None
        self._task: Any = None

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: object) -> None:
        if self._display:
            self._display.stop()
        if self._line and self._written_at:
            self._write(f"in {duration(time.monotonic() - self._began)}")
            if self._owns_line:
                self._line.close()

    def show(self, fraction: float) -> None:
        self._fraction, elapsed = fraction, time.monotonic() - self._began
        if self._first is None:
            self._first = fraction
        if not self._is_wanted or elapsed <= _DELAY_SECONDS:
            return
        if not self._line:
            self._show_in_terminal()
            return
        pause = min(max(elapsed / 50, _LEAST_SECONDS_BETWEEN), _MOST_SECONDS_BETWEEN)
        if elapsed - self._written_at > pause:
            self._written_at, gained = elapsed, fraction - self._first
            self._write(f"{duration(elapsed * (1 - fraction) / gained)} left" if gained > 0 else "")

    def finish(self, fraction: float) -> None:
        """Set what a bar that stays in view is to end at."""
        self._fraction = fraction

    def _write(self, timing: str) -> None:
        assert self._line is not None
        bar = "█" * round(_BAR_WIDTH * self._fraction)
        self._line.write(f"{self._title} {bar:░<{_BAR_WIDTH}} {self._fraction:4.0%} {timing}")

    def _show_in_terminal(self) -> None:
        if self._display:
            self._display.update(self._task, completed=self._fraction)
            return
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
        self._task = self._display.add_task(self._title, total=1.0, completed=self._fraction)
        self._display.start()
