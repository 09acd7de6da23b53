"""The data of a result, for the modules that show, plot and store it."""

import functools
from collections.abc import Mapping

import attrs

from pyxspde.results.error_summary import Errors, summarise_errors
from pyxspde.results.output import Failure, Output, Stage
from pyxspde.results.plan import Plan
from pyxspde.results.provenance import current_source, current_versions


@attrs.frozen(kw_only=True, eq=False, slots=False, repr=False)
class RunData:
    """The attributes of a `Result`, which describes them and adds the methods."""

    outputs: list[Output]
    stages: list[Stage]
    backend: str
    work: int
    paths: int
    sub_ensembles: int
    seconds: float
    notes: tuple[str, ...] = ()
    failures: tuple[Failure, ...] = ()
    partial: bool = False
    plan: Plan | None = None
    source: str | None = attrs.Factory(current_source)
    versions: Mapping[str, str] = attrs.Factory(current_versions)

    @functools.cached_property
    def errors(self) -> Errors:
        """The overall errors: ``total``, ``step``, ``sampling``, ``comparison`` and ``chi2``."""
        return summarise_errors(self.outputs, self.stages, self.sub_ensembles)
