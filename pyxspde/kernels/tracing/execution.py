"""Recording which way the user's code goes, so that a traced call can be set beside a plain one."""

import sys
from types import CodeType, FrameType
from typing import Any

from pyxspde.kernels.tracing.objects import is_left_alone


class ExecutionRecord:
    """The instructions that this thread runs outside the libraries, and the errors met there.

    Attributes:
        lines: For each piece of code, the line of each instruction that ran, by its offset.
        errors: By code, offset and type.
    """

    def __init__(self) -> None:
        self.lines: dict[CodeType, dict[int, int]] = {}
        self.errors: dict[tuple[CodeType, int, type], BaseException] = {}

    def __enter__(self) -> "ExecutionRecord":
        self._outer = sys.gettrace()
        # Python 3.12 reports instructions only if some frame asked before tracing began.
        sys._getframe().f_trace_opcodes = True
        sys.settrace(self._on_call)
        return self

    def __exit__(self, *error: Any) -> None:
        sys.settrace(self._outer)

    def error_absent_from(self, other: "ExecutionRecord") -> tuple[str, BaseException] | None:
        """Return the place of the first error that the other call did not meet, and the error."""
        for key, error in self.errors.items():
            if key not in other.errors:
                code, offset, _ = key
                line = self.lines[code].get(offset, code.co_firstlineno)
                return f"{code.co_filename}, line {line}", error
        return None

    def parting_from(self, other: "ExecutionRecord") -> str | None:
        """Return the last place before two calls went different ways, if they did."""
        for code, own in self.lines.items():
            if apart := own.keys() ^ other.lines.get(code, own).keys():
                shared = [offset for offset in own if offset < min(apart)]
                line = own[max(shared)] if shared else code.co_firstlineno
                return f"{code.co_filename}, line {line}"
        # A library may choose among the user's functions by type, as singledispatch does.
        if any(code not in self.lines for code in other.lines):
            for code in (code for code in self.lines if code not in other.lines):
                return f"{code.co_filename}, line {code.co_firstlineno}"
        return None

    def _on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        module = str(frame.f_globals.get("__name__"))
        if is_left_alone(module) or module.startswith(("pyxspde_plugins", "attr")):
            return None
        frame.f_trace_opcodes = True
        self.lines.setdefault(frame.f_code, {})
        return self._on_event

    def _on_event(self, frame: FrameType, event: str, argument: Any) -> Any:
        self.lines[frame.f_code][frame.f_lasti] = frame.f_lineno or frame.f_code.co_firstlineno
        if event == "exception" and argument[0] not in (StopIteration, GeneratorExit):
            self.errors.setdefault((frame.f_code, frame.f_lasti, argument[0]), argument[1])
        return self._on_event
