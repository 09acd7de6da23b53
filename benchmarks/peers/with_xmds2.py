"""XMDS2, which writes and compiles C++: its SI method, with dSFMT noise and FFTW.

An SDE's batch is a transverse dimension, which the compiler can vectorise. That is faster than
the usual script, in which the multi-path driver takes one path at a time.
"""

import contextlib
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import attrs
import h5py
from cases import ITERATIONS, NETWORK_MIXING, NODES, Case

from peers import Answer, peak_megabytes


@attrs.frozen
class Equations:
    components: str
    initial: str
    derivatives: str
    observable: str


def _network() -> Equations:
    nodes = [f"a{n}" for n in range(NODES)]
    derivatives = [
        f"d{a}_dt = {a}*(0.5 - {a}*{a}) + 0.25*({nodes[n - 1]} + {nodes[(n + 1) % NODES]})"
        + "".join(f" + {weight:.17g}*w{k}" for k, weight in enumerate(NETWORK_MIXING[n]))
        for n, a in enumerate(nodes)
    ]
    size = " + ".join(f"{a}*{a}" for a in nodes)
    return Equations(" ".join(nodes), " = ".join([*nodes, "0.1"]), ";\n".join(derivatives), size)


EQUATIONS = {
    "kubo": Equations("a", "a = 1", "da_dt = complex(-w0*a.Im(), w0*a.Re())", "a.Re()"),
    "pendulum": Equations(
        "a v", "a = v = 1", "da_dt = v; dv_dt = exp(-0.5*a*a)*w0 - 0.5*v - sin(a)", "v*v"
    ),
    "network": _network(),
    "heat": Equations("a", "a = 0", "da_dt = L[a] + M_SQRT1_2*complex(w0, w1)", "mod2(a)"),
    "nlse": Equations(
        "a",
        "a = 2*exp(-(x*x + y*y)/4)",
        "da_dt = L[a] + complex(-0.1, -mod2(a))*a + 0.05*complex(w0, w1)",
        "mod2(a)*mod2(a)",
    ),
    "dirichlet": Equations("a", "a = cos(M_PI*x/5)", "da_dt = L[a] + a*(1 - a*a) + 0.3*w0", "a*a"),
    "lattice": Equations(
        "a",
        "a = 2*exp(-(x*x + y*y + z*z)/4)",
        "da_dt = L[a] + mod2(a)*complex(a.Im(), -a.Re())",
        "mod2(a)*mod2(a)",
    ),
}

SCRIPT = """<?xml version="1.0" encoding="UTF-8"?>
<simulation xmds-version="2">
  <name>benchmark</name>
  <features> <auto_vectorise/> <fftw plan="measure"/> </features>
  <geometry>
    <propagation_dimension>t</propagation_dimension>
    {dimensions}
  </geometry>
  {driver}
  <vector name="field" type="{kind}">
    <components>{equations.components}</components>
    <initialisation><![CDATA[ {equations.initial}; ]]></initialisation>
  </vector>
  <sequence>
    <integrate algorithm="SI" iterations="{iterations}" interval="{case.duration}" steps="{steps}">
      <samples>{case.outputs}</samples>
      <operators>
        {linear}
        <integration_vectors>field</integration_vectors>
        {dependencies}
        <![CDATA[ {equations.derivatives}; ]]>
      </operators>
    </integrate>
  </sequence>
  <output format="hdf5">
    <sampling_group basis="{summed}" initial_sample="no">
      <moments>o</moments>
      <dependencies>field</dependencies>
      <![CDATA[ o = {equations.observable}; ]]>
    </sampling_group>
  </output>
</simulation>
"""


def script(case: Case, batched: bool) -> str:
    axes = "n" if batched else "xyz"[: len(case.sites)]
    linear = driver = ""
    if not case.sites:
        shape = f'type="integer" lattice="{case.batch}" domain="(1, {case.batch})"'
    elif case.dirichlet:
        # XMDS2 puts its sites midway between ours, so it needs one fewer for the same spacing.
        ends = f"({-case.box / 2}, {case.box / 2})"
        shape = f'lattice="{case.sites[0] - 1}" domain="{ends}" transform="dst"'
    else:
        shape = f'lattice="{case.sites[0]}" domain="({-case.box / 2}, {case.box / 2 + case.dx})"'
    if case.sites:
        kind, unit = ("imaginary", "i*") if case.diffusion.imag else ("real", "")
        k2 = " + ".join(f"k{x}*k{x}" for x in axes)
        linear = f"""<operator kind="ip" constant="yes" type="{kind}">
          <operator_names>L</operator_names>
          <![CDATA[ L = -{unit}{abs(case.diffusion)}*({k2}); ]]>
        </operator>"""
    if case.noises:
        driver = f"""<driver name="multi-path" paths="{case.batches if batched else case.paths}"/>
  <noise_vector name="noise" kind="wiener" type="real" method="dsfmt" seed="1 2 3">
    <components>{" ".join(f"w{n}" for n in range(case.noises))}</components>
  </noise_vector>"""
    dimensions = "".join(f'<dimension name="{x}" {shape}/>' for x in axes)
    return SCRIPT.format(
        case=case,
        equations=EQUATIONS[case.name.rstrip("0123456789")],
        dimensions=dimensions and f"<transverse_dimensions>{dimensions}</transverse_dimensions>",
        driver=driver,
        kind="complex" if case.is_complex else "real",
        iterations=ITERATIONS if case.deriv else 1,
        steps=case.outputs * case.steps,
        linear=linear,
        dependencies="<dependencies>noise</dependencies>" if case.noises else "",
        summed=" ".join(f"{x}(0)" for x in axes),
    )


def prepare(case: Case, batched: bool = True) -> Callable[[], Answer]:
    batched = batched and not case.sites
    directory = tempfile.TemporaryDirectory()
    (Path(directory.name) / "benchmark.xmds").write_text(script(case, batched))
    built = subprocess.run(
        ["xmds2", "benchmark.xmds"], cwd=directory.name, capture_output=True, text=True
    )
    if not (Path(directory.name) / "benchmark").exists():
        raise RuntimeError(f"xmds2 failed:\n{built.stdout}{built.stderr}")

    def run() -> Answer:
        megabytes = 0.0
        with subprocess.Popen(
            "./benchmark", cwd=directory.name, stdout=subprocess.DEVNULL
        ) as child:
            while child.poll() is None:
                megabytes = max(megabytes, peak_megabytes(child.pid))
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(0.05)
        with h5py.File(Path(directory.name) / "benchmark.h5") as file:
            mean = file["1/mean_o" if case.noises else "1/o"][:]
        return Answer(mean / case.batch if batched else mean, megabytes=megabytes)

    return run
