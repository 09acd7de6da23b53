"""Sending an ensemble to another process, and working on it there."""

import sys
import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs

from pyxspde.engine.integration.task_run import Job, TaskRun, work_on
from pyxspde.engine.preparation.ensemble import Ensemble
from pyxspde.errors import InputError
from pyxspde.problem.introspection import References
from pyxspde.problem.problem import PARAMETERS

# A solve alternates between a few ensembles, and each holds its compiled code.
_KEPT_ENSEMBLES = 4
_ensembles: OrderedDict[str, Ensemble] = OrderedDict()
_preparing = threading.Lock()
# cloudpickle has one list of the modules to send by value, for all threads.
_pickling = threading.Lock()


class WorkDone(NamedTuple):
    """What became of a submission's first jobs, and the time that a worker spent on them."""

    results: list[Any]
    seconds: float


@attrs.frozen
class PickledRecipe:
    """A pickled recipe, and the key under which a worker keeps the ensemble that it makes."""

    key: str
    contents: bytes | None


def pickled_recipe(ensemble: Ensemble) -> PickledRecipe:
    """Pickle an ensemble's recipe, with the user's own modules, which a worker may not have."""
    import cloudpickle

    if ensemble.is_stateful:
        culprit = next(
            p.obstacle for s in ensemble.prepared for p in s.traceability.parts if p.is_stateful
        )
        raise InputError(
            f"The problem cannot run on an executor, where each worker would have its own copy of "
            f"the state of {culprit}. Use the noise that the callback is given."
        )
    recipe = ensemble.recipe
    values = [getattr(problem, name) for problem in recipe.problems for name in PARAMETERS]
    modules = References(
        [*values, *(method.step for method in ensemble.methods)], {}, into_libraries=True
    ).user_modules
    with _pickling:
        by_value = [
            module
            for module in modules
            if sys.modules.get(module.__name__) is module
            and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
        ]
        try:
            for module in by_value:
                cloudpickle.register_pickle_by_value(module)
            return PickledRecipe(uuid.uuid4().hex, cloudpickle.dumps(recipe))
        except Exception as error:
            raise InputError(f"The problem cannot be sent to workers: {error}.") from error
        finally:
            for module in by_value:
                cloudpickle.unregister_pickle_by_value(module)


def work_remotely(
    recipe: PickledRecipe, jobs: Sequence[Job], reduces: bool, seconds: float
) -> WorkDone | None:
    """Do as ``work_on``, with snapshots of unfinished tasks. ``None`` asks for the pickle."""
    with _preparing:
        if recipe.key not in _ensembles:
            if recipe.contents is None:
                return None
            import cloudpickle

            _ensembles[recipe.key] = Ensemble(cloudpickle.loads(recipe.contents))
            while len(_ensembles) > _KEPT_ENSEMBLES:
                _ensembles.popitem(last=False)
        ensemble = _ensembles[recipe.key]
    began = time.perf_counter()
    results = work_on(ensemble, jobs, reduces, seconds, 1)
    sendable = [result.snapshot() if isinstance(result, TaskRun) else result for result in results]
    return WorkDone(sendable, time.perf_counter() - began)
