"""What all the runs of one solve share, whatever their methods."""

from pyxspde.complexity.pilots.timing import Clock
from pyxspde.engine.runner import Runner


class Account:
    """The work, the time and the noise streams that have been used.

    Attributes:
        work: The path-site-steps taken so far.
        nominal_elapsed: Their time at a fixed rate of work, whatever the machine and its load.
        cost: Their counted seconds, with those of preparing them.
        inherited: The samples in a checkpoint of another version that have not been taken over.
    """

    def __init__(self, runner: Runner, work: int) -> None:
        self.runner, self.work, self.nominal_elapsed = runner, work, 0.0
        self.inherited = runner.passes.inherited_samples() if runner.passes else []
        self.has_inherited, self.cost = bool(self.inherited), 0.0
        self.clock = Clock(runner, sum(len(sample.passes) for sample in self.inherited))
        self._streams = max((sample.stream for sample in self.inherited), default=0)

    def new_stream(self) -> int:
        """Return the number of a noise stream that no run has used."""
        self._streams += 1
        return self._streams
