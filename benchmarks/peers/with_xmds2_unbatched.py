"""XMDS2 on an SDE as its manual writes one: the multi-path driver takes a path at a time."""

from collections.abc import Callable

from cases import Case

from peers import Answer, with_xmds2


def prepare(case: Case) -> Callable[[], Answer]:
    if case.sites:
        raise NotImplementedError("XMDS2 runs every field a path at a time")
    return with_xmds2.prepare(case, batched=False)
