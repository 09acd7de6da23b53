"""The names that mean something only in a script that uses the phase-space toolbox."""

from pyxspde.matlab.bridge import phase_functions
from pyxspde.matlab.bridge.phase import REFUSED
from pyxspde.matlab.reading import syntax as s
from pyxspde.matlab.translate.preparing import Sources

FIELDS = (
    *phase_functions.OF_NETWORK,
    *phase_functions.SETTINGS,
    *phase_functions.WITHOUT_EFFECT,
    *REFUSED,
)


def qualify(sources: Sources) -> None:
    """Rename the toolbox's functions to ``phase.K`` and so on, unless the script has its own."""
    for function in sources.functions:
        nodes = list(s.walk(function))
        variables = {*s.assigned_names(function), *function.outputs}
        variables |= {name for x in nodes for name in getattr(x, "parameters", ())}
        for x in nodes:
            if isinstance(x, s.Handle) or (isinstance(x, s.Name) and x.name not in variables):
                name = phase_functions.SPELLINGS.get(x.name, x.name)
                is_known = name in vars(phase_functions.TOOLBOX)
                if is_known and not sources.find(x.name, function.path):
                    x.name = f"phase.{name}"
