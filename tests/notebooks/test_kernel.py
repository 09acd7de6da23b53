"""What a notebook shows, from a real kernel."""

import re
import textwrap
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

EXAMPLE = Path(__file__).parents[2] / "examples" / "kubo.ipynb"
# `interrupt_a_run_of(n)` stops the next pass of n paths or more, once it has a sub-ensemble.
CELLS = {
    "set-up": """
        import signal
        from pyxspde.engine.parallel import dispatcher, progress

        progress._DELAY_SECONDS = progress._LEAST_SECONDS_BETWEEN = 0
        merge, sizes = dispatcher.Dispatcher._merge, []

        def merge_then_interrupt(self):
            merge(self)
            if sizes and self.paths >= sizes[0] and self.collector.sub_ensembles:
                sizes.clear()
                signal.raise_signal(signal.SIGINT)

        dispatcher.Dispatcher._merge = merge_then_interrupt
        interrupt_a_run_of = sizes.append
        endless = problem.replace(ensembles=[1000, 10**7])
    """,
    "progress": "_ = xs.simulate(problem)",
    "quiet": "_ = xs.simulate(problem, progress=False)",
    "callback": """
        def rate(a, w, p):
            return np.stack([a, a[0]])

        xs.simulate(problem.replace(deriv=rate))
    """,
    "shape": "xs.simulate(problem.replace(initial=lambda v, p: [1, 2, 3]))",
    "parameter": "x = 1\nxs.Problem(pionts=3)",
    "interrupt": """
        interrupt_a_run_of(10**10)
        part = xs.simulate(endless, file="part.h5")
        print(part.partial, 0 < part.paths == xs.load("part.h5").paths)
    """,
    "loop": """
        scan = []
        interrupt_a_run_of(10**10)
        for each in (problem, endless, problem):
            scan.append(xs.simulate(each))
    """,
    "after the loop": "print([run.partial for run in scan])",
    "solve": """
        from pyxspde.engine.runner import Runner

        show = Runner.show
        Runner.show = lambda *arguments: (show(*arguments), signal.raise_signal(signal.SIGINT))
        slow = problem.replace(method="MP", sampling="random")
        print(xs.solve(slow, tolerance=2e-3, multilevel=False).plan.outcome)
    """,
    "check": """
        interrupt_a_run_of(10**10)
        print([run.partial for run in xs.check(endless, 3).results])
    """,
    "convergence": "xs.check(problem, progress=False)",
}


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    """Run the example and then CELLS, and return the outputs of each by its name."""
    notebook = nbformat.read(EXAMPLE, 4)
    for name, code in CELLS.items():
        cell = nbformat.v4.new_code_cell(textwrap.dedent(code).strip())
        notebook.cells.append(cell)
        cell.metadata["name"] = name
    # With no folders to search, the kernel is this interpreter's.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    folder = tmp_path_factory.mktemp("notebook")
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MPLBACKEND", raising=False)
        patch.setenv("IPYTHONDIR", str(folder))
        client = NotebookClient(notebook, kernel, timeout=300, allow_errors=True)
        client.execute(cwd=str(folder), cleanup_kc=True)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    return {cell.metadata.get("name", n): cell.outputs for n, cell in enumerate(code)}


def stream(outputs, name):
    return "".join(output.text for output in outputs if output.get("name") == name)


def shown(outputs, kind):
    return "".join(output.get("data", {}).get(kind, "") for output in outputs)


def traceback_of(outputs):
    (error,) = (output for output in outputs if output.output_type == "error")
    return re.sub(r"\x1b\[[\d;]*m", "", "\n".join(error.traceback))


def test_the_example_runs(cells):
    assert [o for n in range(5) for o in cells[n] if o.output_type == "error"] == []
    assert "Total error" in shown(cells[1], "text/html")
    assert shown(cells[2], "image/png")
    assert float(stream(cells[4], "stdout").split()[-1]) < 0.01


def test_a_check_is_shown_as_a_table(cells):
    html = shown(cells["convergence"], "text/html")
    assert (html.count("<tr>"), html.count("</td>")) == (3, 8)
    assert "Re &lt;a&gt;" in html


def test_progress_needs_no_widgets(cells):
    assert re.search(r"\rKubo oscillator █+ 100% in .*\n$", stream(cells["progress"], "stderr"))
    assert cells["quiet"] == []


def test_bad_input_shows_the_user_s_lines_and_the_cause(cells):
    lines = traceback_of(cells["callback"]).splitlines()
    assert len(lines) == 5
    assert re.fullmatch(r"Cell In\[\d+\], line 4", lines[0])
    assert lines[3].strip() == "return np.stack([a, a[0]])"
    assert re.search(r"deriv \(Cell In\[\d+\], line 2\): .*same shape", lines[4])
    assert re.search(r"initial \(Cell In\[\d+\], line 1\)", traceback_of(cells["shape"]))
    place, code, cause = traceback_of(cells["parameter"]).splitlines()
    assert (place[-6:], code.strip()) == ("line 2", "xs.Problem(pionts=3)")
    assert "Did you mean 'points'" in cause


def test_an_interrupt_returns_what_was_done(cells):
    assert stream(cells["interrupt"], "stdout") == "True True\n"
    assert "The result is partial" in stream(cells["interrupt"], "stderr")
    assert stream(cells["solve"], "stdout") == "stopped\n"
    assert stream(cells["check"], "stdout") == "[True]\n"


def test_an_interrupt_ends_a_loop(cells):
    assert "interrupted" in traceback_of(cells["loop"])
    assert stream(cells["after the loop"], "stdout") == "[False, True]\n"


def test_a_problem_is_shown_as_a_table_of_what_was_given(cells):
    html = shown(cells[0], "text/html")
    assert re.search(r">deriv</td><td[^>]*>lambda\(a, w, p\) at Cell In\[1\], line \d+<", html)
    assert "seed" not in html
