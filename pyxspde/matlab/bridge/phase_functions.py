"""The functions of xSPDE's phase-space toolbox. A port calls them as ``ml.phase.K1`` and so on.

Their names are short, so they are functions only in a script that sets ``phase``.
"""

import itertools
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import attrs
import numpy as np

from pyxspde import phase
from pyxspde.matlab.bridge.plain import as_list, is_empty, numbered, plain
from pyxspde.matlab.bridge.view import StructView
from pyxspde.matlab.runtime.calling import call
from pyxspde.matlab.runtime.registry import FUNCTIONS
from pyxspde.matlab.runtime.values import (
    Cell,
    MatlabError,
    Struct,
    array,
    concrete,
    fields_of,
    is_numeric,
    whole,
)
from pyxspde.phase import joint
from pyxspde.phase.exact import GaussianMoments
from pyxspde.phase.measurements import Detection, Estimator, read_groups
from pyxspde.phase.network import Network, read_network

ORDERINGS = {1: "+P", 2: "Wigner", 3: "Q"}
OF_NETWORK = ("phase", "modes", "sqz", "thermal", "alpha", "matrix", "tr", "permute")
SETTINGS = ("correl", "CO", "part", "max")
WITHOUT_EFFECT = ("samples", "minvar", "pnames", "Tname")
SAMPLERS = ("Initialgaussian", "Initialphase")
OBSERVABLES = (
    *("X", "Y", "X2", "Y2", "Np", "Nm", "K", "Km", "Km2", "Km3", "Kmsub"),
    *("K1", "Kn", "N1", "Nn"),
)
# Each with the observable whose value it gives.
COMPARISONS = {name + "c": name for name in OBSERVABLES} | {
    **dict.fromkeys(("N1tc", "N1lsc"), "N1"),
    "Nntc": "Nn",
}
SPELLINGS = {"KM2": "Km2", "KM2c": "Km2c", "Pn": "Np", "pn": "Np", "Pnc": "Npc", "nc": "Npc"}
SPELLINGS |= {"N1thc": "N1tc", "Nnthc": "Nntc"}


@attrs.frozen(eq=False)
class PhaseStage:
    """A stage's fields, with its network, which is made once for all sub-ensembles."""

    fields: Mapping[str, Any]
    network: Network
    sample: Callable[[Any], Any]
    vectors: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, fields: Mapping[str, Any]) -> "PhaseStage":
        ordering = plain(fields.get("phase"))
        if not isinstance(ordering, int) or ordering not in ORDERINGS:
            raise MatlabError(
                f"phase must be 1 (positive P), 2 (Wigner) or 3 (Q), not {ordering}. It chooses "
                "xSPDE's phase-space toolbox, so a constant needs another name."
            )
        given = {name: fields[name] for name in OF_NETWORK if not is_empty(fields.get(name))}
        modes, matrix = whole(given.get("modes", 1)), given.get("matrix")
        vectors = {}
        for name in ("sqz", "alpha", "tr"):
            entries = as_list(given.get(name))
            vectors[name] = np.array(entries + [name == "tr"] * (modes - len(entries))) * 1.0
        if callable(matrix):
            matrix = call(matrix, Struct(**{**fields, "modes": modes, **vectors}))
        order = as_list(given.get("permute"))
        if order and sorted(order) != list(range(1, modes + 1)):
            raise MatlabError(f"permute must be an order of all the modes, 1 to {modes}.")
        network = read_network(
            modes=modes,
            sqz=vectors["sqz"],
            thermal=plain(given.get("thermal")),
            alpha=vectors["alpha"],
            matrix=matrix if matrix is None or hasattr(matrix, "tocsr") else concrete(matrix),
            tr=plain(given.get("tr")),
            permute=[mode - 1 for mode in order] or None,
            ordering=ORDERINGS[ordering],
        )
        return cls(fields, network, network.sampler()[0], vectors)

    @property
    def has_time(self) -> bool:
        return plain(self.fields.get("dimensions", 1)) != 0

    def estimate(self, name: str, place: int) -> Estimator:
        """Return the observable of this name, with the settings of a place in ``observe``."""
        return self._measurement(name, place).estimate(self.network)

    def compared_moments(self, name: str) -> GaussianMoments:
        """As in xSPDE, comparisons ignore matrix and permute, and all but Np's ignore alpha."""
        matrix, alpha = np.diag(self.vectors["tr"]) + 0j, self.network.alpha * (name == "Np")
        return GaussianMoments.of(attrs.evolve(self.network, matrix=matrix, alpha=alpha))

    def _measurement(self, name: str, place: int) -> Detection:
        modes = self.network.modes
        detect = phase.photons if name[0] == "N" else phase.clicks

        def setting(field: str) -> Any:
            value = self.fields.get(field)
            value = numbered(value).get(place) if isinstance(value, Cell) else value
            if is_empty(value):
                entry = field if field == "max" else f"{field}{{{place + 1}}}"
                raise MatlabError(f"{name}, as observable {place + 1}, needs {entry} to be set.")
            return value

        def orders(field: str) -> list[int]:
            given = as_list(setting(field))
            if not all(order in range(1, modes + 1) for order in given):
                raise MatlabError(f"{field} must hold orders from 1 to {modes}, not {given}.")
            return given

        match name:
            case "X" | "Y" | "X2" | "Y2":
                return phase.quadratures(np.pi / 2 * (name[0] == "Y"), len(name))
            case "Nm" | "Km":
                return detect(products=[range(order) for order in orders("correl")])
            case "Km2" | "Km3":
                return phase.clicks(products=int(name[-1]))
            case "Kmsub":
                size = orders("CO")[0]
                return phase.clicks(products=[range(j, j + size) for j in range(modes - size + 1)])
            case "K1":
                return phase.clicks(groups=[modes])
            case "Kn":
                return phase.clicks(groups=_groups(setting("part"), modes))
            case "N1" | "Nn":
                groups = _groups(setting("part"), modes) if name == "Nn" else None
                return phase.photons(groups=groups, most=plain(setting("max")))
        return detect()


def _groups(part: Any, modes: int) -> list[list[int]]:
    if not isinstance(part, Cell):
        return read_groups(as_list(part), modes)
    groups = [as_list(group) for group in part]
    if not all(mode in range(1, modes + 1) for mode in itertools.chain(*groups)):
        raise MatlabError(f"part must hold modes from 1 to {modes}, not {groups}.")
    return read_groups([[mode - 1 for mode in group] for group in groups], modes)


def _stage_of(p: Any) -> PhaseStage:
    """Return the stage of a callback's ``p``, or of a struct that the script has changed."""
    if isinstance(p, Struct) and not isinstance(p, StructView):
        return PhaseStage.of(fields_of(p))
    view = p if isinstance(p, StructView) else StructView(p)
    changes = {k: v for k, v in fields_of(view).items() if k in (*OF_NETWORK, *SETTINGS)}
    stage = view._given["_stage"]
    if not changes.keys().isdisjoint(OF_NETWORK):
        return PhaseStage.of({**stage.fields, **changes})
    return attrs.evolve(stage, fields={**stage.fields, **changes})


def _place(p: Any, name: str) -> int:
    return whole(getattr(p, name, 1)) - 1


def _observable(name: str) -> Callable[..., Any]:
    def observe(a: Any, p: Any) -> Any:
        estimate = _stage_of(p).estimate(name, _place(p, "nobserve"))
        return estimate.values(array(a)).reshape((*estimate.indexed.shape, -1))

    return observe


def _comparison(name: str) -> Callable[..., Any]:
    def compare(p: Any) -> Any:
        stage = _stage_of(p)
        estimate = stage.estimate(name, _place(p, "noutput"))
        table = np.asarray(estimate.exact(stage.compared_moments(name)))
        return table.reshape(-1, 1, order="F") if stage.has_time else table[None, None]

    return compare


def _deviation(quadrature: str) -> Callable[..., Any]:
    def observe(a: Any, p: Any) -> Any:
        stage = _stage_of(p)
        mean, square = (
            np.mean(stage.estimate(name, 0).values(array(a)).real, axis=-1, keepdims=True)
            for name in (quadrature, quadrature + "2")
        )
        return np.sqrt(square - mean**2)

    return observe


def _sampled(*arguments: Any) -> Any:
    return _stage_of(arguments[-1]).sample(array(arguments[-2]))


def _identity(p: Any) -> Any:
    return "Identity" if is_numeric(p) else np.eye(whole(getattr(p, "modes", 1)))


def _unitary(p: Any) -> Any:
    if is_numeric(p):
        return "Random unitary"
    return phase.unitary(whole(getattr(p, "modes", 1)), whole(getattr(p, "seed", 0)))


def _coefficients(part: Any, weights: Any) -> np.ndarray:
    """Return the joint coefficients of each group's Π (1 - κ + κ z), for each column of κ."""
    weights = concrete(weights)
    factors = []
    for group in _groups(part, len(weights)):
        terms = np.zeros((len(group) + 1, weights.shape[1]), np.result_type(weights, float))
        terms[0] = 1
        for weight in weights[group]:
            terms += weight * (np.roll(terms, 1, axis=0) - terms)
        factors.append(terms)
    return joint.outer(factors).reshape(*map(len, factors), -1)


def _named(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    function.__name__ = function.__qualname__ = vars(function)["phase_name"] = name
    return function


_FUNCTIONS = {
    **{name: _named(name, _observable(name)) for name in OBSERVABLES},
    **{name: _named(name, _comparison(of)) for name, of in COMPARISONS.items()},
    **{name: _named(name, _deviation(name[-1].upper())) for name in ("Delx", "Dely")},
    **dict.fromkeys(SAMPLERS, _named(SAMPLERS[0], _sampled)),
    **dict.fromkeys(
        ("xchooseft1", "xchooseftn", "xchooseftnc"), _named("xchooseft", _coefficients)
    ),
    "Identity": _named("Identity", _identity),
    "Unitary": _named("Unitary", _unitary),
}
TOOLBOX = SimpleNamespace(**_FUNCTIONS)
FUNCTIONS.update({f"phase.{name}": function for name, function in _FUNCTIONS.items()})
