import json
from pathlib import Path
from typing import NamedTuple

import pytest

from pyxspde.cli import main
from pyxspde.engine.methods import registry


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def records(self, path="out.jsonl"):
        assert self.status == 0, self.err
        return [json.loads(line) for line in Path(path).read_text().splitlines()]

    def final_means(self):
        return [record["sequence"][-1][0]["mean"][-1] for record in self.records()]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_shared", None)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run
