"""Generated expressions, subscripts and assignments, and each library function, against Octave.

Every program is translated twice: with values that the translator can see, so that it writes plain
NumPy where it dares, and with the same values hidden, so that it uses the run-time helpers.
"""

import random
from pathlib import Path

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pyxspde import InputError
from pyxspde.matlab.runtime.values import concrete

VALUES = {
    "s": "-1.5",
    "n": "2",
    "z": "0.5-2i",
    "r": "[1.5,-2,0.25]",
    "c": "[2;-1;0.5]",
    "A": "[2,-1,0;0.5,3,1;-2,1,4]",
    "B": "[1,2i,-3;0.5,-1,2]",
    "T": "ones(3,3,2).*[1,2,3]+[0.5;-4;1]",
    "U": "cat(3,[1,2,3;4,5,6],[-1,0,2;7,-3,1])",
    "m": "[true,false,true]",
}
BINARY = ["+", "-", ".*", "./", "*", "*", "/", "-", "+", ".^", "^", "==", "~=", "&", "|"]
OF_ONE = (
    "abs real imag conj exp sqrt log sum mean prod cumsum flip max min size numel squeeze floor"
)
SUBSCRIPTS = [":", ":", ":", "1", "2", "n", "end", "end-1", "1:2", "2:end", "[2,1]", "[1;1]", "m"]
SUBSCRIPTS += ["end:-1:1", "3", "4", "[1,2;2,1]", "[]", "n+1"]
ONLY_OCTAVE_ALLOWS = ("cannot transpose", "infs or NaNs", "x2 double by", "Singular", "x0")


def subscripts(choose):
    return ",".join(choose.choice(SUBSCRIPTS) for _ in range(choose.choice([1, 1, 2, 2, 2, 3])))


def expression(choose, depth):
    def inner():
        return expression(choose, depth - 1)

    def loose():
        return f"({inner()})" if choose.random() < 0.6 else inner()

    if depth == 0:
        return choose.choice([*VALUES, *VALUES, "2", "0.5", "3", "1i"])
    operator = choose.choice(BINARY)
    forms = [
        lambda: (
            f"{loose()}{operator}{choose.choice(['2', 'n', '-1']) if '^' in operator else loose()}"
        ),
        lambda: f"{loose()}{choose.choice(BINARY[:5])}{loose()}",
        lambda: f"(real({inner()}){choose.choice(['<', '>=', '.^'])}real({choose.choice('srn')}))",
        lambda: f"(-{loose()})",
        lambda: f"({inner()})" + choose.choice(["'", ".'"]),
        lambda: f"{choose.choice(OF_ONE.split())}({inner()})",
        lambda: (
            f"{choose.choice(['sum', 'mean', 'flip', 'cumsum'])}({inner()},{choose.randint(1, 2)})"
        ),
        lambda: f"{choose.choice('rcABTU')}({subscripts(choose)})",
        lambda: f"{choose.choice('rcABTU')}({subscripts(choose)})",
        lambda: f"[{inner()}{choose.choice(',;')}{inner()}]",
    ]
    return choose.choice(forms)()


def statements(choose):
    kind, name = choose.random(), choose.choice(["r", "c", "A", "B", "U", "s", "[]"])
    if kind < 0.6:
        return f"y = {expression(choose, choose.randint(1, 3))};"
    if kind < 0.75:
        return f"x = {expression(choose, 1)}; y = x({subscripts(choose)});"
    if kind > 0.95:
        part = choose.choice(SUBSCRIPTS[3:13])
        name, place = choose.choice(
            [("r", part), ("c", part), ("A", f":,{part}"), ("U", f"{part},:,:")]
        )
        return f"y = {name}; y({place}) = [];"
    value = expression(choose, choose.randint(0, 1))
    return f"y = {name}; y({subscripts(choose)}) = {value};"


def with_values(program, hidden):
    # A global variable may hold anything, as far as the translator can tell.
    used = [name for name in VALUES if name in program]
    declared = f"global {' '.join(used)}\n" * bool(hidden and used)
    return declared + "".join(f"{name} = {VALUES[name]};\n" for name in used) + program


def outcome(evaluate, program, hidden):
    try:
        value = evaluate(with_values(program, hidden))
    except (InputError, ValueError, IndexError, ZeroDivisionError, TypeError) as error:
        return error
    return concrete(value)


def octave_outcomes(octave, programs):
    show = "y = double(y); printf('%d ',size(y)); printf('|');"
    show += "printf('%.17g ',[real(y(:)),imag(y(:))]');"
    tries = "".join(
        f"try\nclear\n{with_values(p, False)}\n{show}\ncatch\nprintf('!');\nend\ndisp('');\n"
        for p in programs
    )
    results = []
    for line in octave(f"warning('off','all');\n{tries}").splitlines():
        sizes, _, numbers = line.partition("|")
        parts = np.array(numbers.replace("NA ", "nan ").split(), float)
        shape = None if "!" in line else tuple(map(int, sizes.split()))
        results.append(shape and parts.view(complex).reshape(shape, order="F"))
    assert len(results) == len(programs)
    return results


def agree(ours, theirs):
    if isinstance(ours, Exception):
        return not theirs.size or any(words in str(ours) for words in ONLY_OCTAVE_ALLOWS)
    if ours.shape != theirs.shape:
        # The mean of nothing along an axis is empty in MATLAB, but NaN in Octave.
        return not ours.size and np.isnan(theirs).all()
    # Infinite complex numbers are not defined alike, and neither is the sign of a complex zero.
    finite = np.isfinite(theirs) & np.isfinite(ours)
    if (
        np.isrealobj(ours)
        and not theirs.imag.any()
        and not np.array_equal(np.isfinite(theirs), np.isfinite(ours))
    ):
        return False
    return np.allclose(ours[finite], theirs[finite], rtol=1e-9, atol=1e-9)


def disagreements(evaluate, octave, programs):
    checked, wrong = 0, []
    for program, theirs in zip(programs, octave_outcomes(octave, programs), strict=True):
        for hidden in (False, True) if theirs is not None else ():
            checked += 1
            if not agree(ours := outcome(evaluate, program, hidden), theirs):
                wrong.append(f"{program} (hidden={hidden}) gives {ours!r}, not {theirs!r}")
    return checked, wrong


def test_generated_programs_agree_with_octave(evaluate, octave):
    choose = random.Random(0)
    programs = [statements(choose) for _ in range(400)]
    checked, wrong = disagreements(evaluate, octave, programs)
    assert not wrong, "\n".join(" ".join(line.split())[:260] for line in wrong)
    assert checked > len(programs)


def test_library_and_idioms_agree_with_octave(evaluate, octave):
    lines = (Path(__file__).parent / "octave_programs.txt").read_text().splitlines()
    programs = [line if line.endswith(";") else f"y = {line};" for line in lines]
    checked, wrong = disagreements(evaluate, octave, programs)
    assert not wrong, "\n".join(" ".join(line.split())[:260] for line in wrong)
    assert checked == 2 * len(programs), "Octave refused a line"


@given(st.randoms(use_true_random=False))
def test_plain_numpy_and_helpers_agree(evaluate, choose):
    program = statements(choose)
    plain, general = (outcome(evaluate, program, hidden) for hidden in (False, True))
    assert isinstance(general, Exception) or agree(plain, general), program
