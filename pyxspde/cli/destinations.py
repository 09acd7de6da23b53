"""The files that a run writes: one result and one plot for each simulation, one JSON file."""

import os
from collections.abc import Iterable
from pathlib import Path

import attrs

from pyxspde.cli.messages import show, tell
from pyxspde.errors import InputError, RunError
from pyxspde.results.atomic import replacing, require_writable
from pyxspde.results.exports import json_line
from pyxspde.results.result import Result


def _numbered(path: Path, number: int) -> Path:
    return path if number == 1 else path.with_name(f"{path.stem}.{number}{path.suffix}")


@attrs.define
class Destinations:
    """The paths of ``-o``, ``--plot`` and ``--json``.

    The first simulation writes ``out.h5`` and later ones ``out.2.h5``, ``out.3.h5`` and so on.
    """

    result: Path | None
    plot: Path | None
    json: Path | None
    graphs: int = attrs.field(default=0, init=False)
    _has_drawn: bool = attrs.field(default=False, init=False)
    _undrawn: Result | None = attrs.field(default=None, init=False)
    _json_started: bool = attrs.field(default=False, init=False)
    _folder: Path = attrs.field(factory=Path.cwd, init=False)

    @property
    def _json_is_stdout(self) -> bool:
        return str(self.json) in ("-", "/dev/stdout")

    @property
    def _json_is_stream(self) -> bool:
        """Whether the lines go to a pipe or a device, which cannot be replaced as a file is."""
        if self.json is None or not os.path.exists(self.json):
            return self._json_is_stdout
        return self._json_is_stdout or self.json.is_fifo() or self.json.is_char_device()

    def check(self, inputs: Iterable[str | Path]) -> None:
        """Refuse paths that cannot be written, or that would overwrite an input or each other."""
        if self.plot is not None:
            from pyxspde.results.graphics import require_picture_path

            require_picture_path(self.plot)
        taken = {Path(os.path.realpath(path)): "an input" for path in inputs}
        for option, path in {"-o": self.result, "--plot": self.plot, "--json": self.json}.items():
            if path is None or (path is self.json and self._json_is_stream):
                continue
            target = require_writable(path)
            if target in taken:
                raise InputError(f"{option} {path} is also {taken[target]}. Choose another name.")
            taken[target] = f"the file of {option}"

    def result_file(self, number: int) -> Path | None:
        """Return the HDF5 file of the simulation with this number, counted from 1."""
        return self.result and self._anchored(_numbered(self.result, number))

    def write_summary(self, text: str) -> None:
        """Print a summary, to stderr if the JSON lines have taken stdout."""
        (tell if self._json_is_stdout else show)(text)

    def write_json(self, result: Result) -> None:
        """Add a simulation's line. The first takes the place of an older file."""
        if self.json is None:
            return
        if self._json_is_stdout:
            show(json_line(result))
            return
        path, line = self._anchored(self.json), f"{json_line(result)}\n".encode()
        if self._json_started or self._json_is_stream:
            try:
                with open(path, "ab") as appended:
                    appended.write(line)
            except OSError as error:
                raise RunError(f"Could not write {path}: {error.strerror}.") from None
        else:
            with replacing(path) as file:
                file.write(line)
            self._json_started = True

    def write_plot(self, result: Result, number: int, is_drawn: bool = True) -> None:
        """Draw a simulation's outputs, or keep them in case nothing else is drawn."""
        if self.plot is not None and is_drawn:
            self._draw(result, _numbered(self.plot, number))
        elif self.plot is not None:
            self._undrawn = result

    def finish_plots(self) -> None:
        """Draw the last simulation, if the program has drawn nothing."""
        if self.plot is not None and self._undrawn is not None and not self._has_drawn:
            self._draw(self._undrawn, self.plot)

    def write_graph(self, result: Result) -> None:
        """Draw what a script gives to ``xgraph``, to ``out.graph1.png`` and so on.

        The first picture takes the place of the ``out.png`` that ``xsim`` did not draw.
        """
        self.graphs += 1
        if self.plot is not None:
            numbered = self.plot.with_stem(f"{self.plot.stem}.graph{self.graphs}")
            self._draw(result, numbered if self._has_drawn or self._undrawn is None else self.plot)

    def _draw(self, result: Result, path: Path) -> None:
        from pyxspde.results.graphics import save_figures

        self._has_drawn = True
        for written in save_figures(result, self._anchored(path)):
            tell(f"Wrote {written}")

    def _anchored(self, path: Path) -> Path:
        """Keep a relative path where the user meant it, if a program has changed directory."""
        return path if Path.cwd() == self._folder else self._folder / path
