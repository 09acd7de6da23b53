"""Python's exceptions in the words of a script's author, who has not seen the port."""

import re

from pyxspde.calls import Call, Perform
from pyxspde.problem.callbacks import CallbackError
from pyxspde.results.result import Result

PYTHON_ERRORS = (ArithmeticError, AttributeError, LookupError, NameError, TypeError, ValueError)


def cause_of(error: BaseException) -> str:
    """Return what went wrong, as MATLAB might put it."""
    text = str(error).strip()
    if isinstance(error, NameError) or "NoneType" in text:
        return "a variable or an argument is used before it has a value."
    if isinstance(error, IndexError):
        return "a subscript is past the end of its array."
    if isinstance(error, ValueError) and re.search("broadcast|shape|mismatch|dimension", text):
        sizes = [size.replace(" ", "").strip(",") for size in re.findall(r"\(([\d, ]+)\)", text)]
        listed = " and ".join(size.replace(",", "x") for size in sizes)
        return f"sizes do not match{f': {listed}' * bool(sizes)}."
    if isinstance(error, TypeError) and (match := re.search(r"(\w+)\(\) (takes|missing)", text)):
        return f"{match[1].rstrip('_')} is given a number of arguments that is not supported."
    if isinstance(error, TypeError | AttributeError):
        return "a value is of the wrong kind here, such as a struct, cell or handle for a number."
    return f"this cannot be computed: {text}."


def in_script_terms(perform: Perform, call: Call) -> Result:
    """Run a call, and reword an exception of Python's that a script's callback has raised."""
    try:
        return perform(call)
    except CallbackError as error:
        cause = error.__cause__
        place = re.match(rf"(.*\.[mM], line \d+\): ){type(cause).__name__}: ", str(error))
        if not place or cause is None:
            raise
        raise CallbackError(place[1] + cause_of(cause)) from cause
