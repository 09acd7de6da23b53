"""Benchmark pyxspde beside each peer that is installed, and against its targets (Linux only)."""

import argparse
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import attrs
import numpy as np
import report
import targets
import vectors
from cases import CASES
from peers import TITLES, is_installed
from timing import Effort, in_fresh_process

FULL, QUICK = Effort(seconds=0.6, repeats=3), Effort(seconds=0.2, repeats=1)
# The largest difference between two answers, in standard errors, or relative if there is no noise.
SIGMAS, ROUNDING = 6, 1e-9
# The part of a page that holds the table for some vector instructions.
RESULTS = r"(?s)(?<=<!-- results: {} -->\n).*?(?=<!-- end of results -->)"


def disagreements(figures: targets.Figures) -> Iterator[str]:
    for name, row in figures.items():
        ours = row["pyxspde"]
        for peer, theirs in row.items():
            if CASES[name].noises:
                # The two differ only in their numbers of paths, so one error bar gives both.
                allowed = (
                    SIGMAS * np.array(ours["error"]) * (1 + ours["paths"] / theirs["paths"]) ** 0.5
                )
            else:
                allowed = ROUNDING * np.abs(ours["mean"])
            excess = np.max(np.abs(np.subtract(theirs["mean"], ours["mean"])) / allowed)
            if not excess <= 1:
                yield f"{name}: {TITLES[peer]} differs by {excess:.3g} times what is allowed"


def false_floors(figures: targets.Figures, floors: report.Floors) -> Iterator[str]:
    for name, parts in floors.items():
        share = sum(parts.values()) * figures[name]["pyxspde"]["throughput"]
        if not share <= 1:
            yield f"{name}: the floor is {share:.3g} times the step, so it is no lower bound"


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"starts of the names {', '.join(CASES)}")
    parser.add_argument("--peers", nargs="*", choices=list(TITLES), default=list(TITLES))
    parser.add_argument(
        "--vectors",
        choices=vectors.CHOICES,
        default="host",
        help="the widest instructions that any solver may use",
    )
    parser.add_argument("--quick", action="store_true", help="short runs, for rough figures")
    parser.add_argument("--no-features", action="store_true", help="only compare with the peers")
    parser.add_argument("--write", type=Path, metavar="PAGE.md", help="replace a page's table")
    options = parser.parse_args()
    for start in options.problems:
        if not any(name.startswith(start) for name in CASES):
            parser.error(f"no problem's name starts with {start!r}: choose from {', '.join(CASES)}")
    options.results = re.compile(RESULTS.format(options.vectors))
    page = options.write
    if page and not (page.is_file() and options.results.search(page.read_text())):
        parser.error(
            f"{page} has no part between <!-- results: {options.vectors} --> "
            "and <!-- end of results -->"
        )
    return options


def main() -> int:
    options = arguments()
    vectors.limit_to(options.vectors)
    effort = QUICK if options.quick else FULL
    names = [name for name in CASES if name.startswith(tuple(options.problems) or "")]
    peers = [x for x in TITLES if x == "pyxspde" or (x in options.peers and is_installed(x))]
    figures: dict[str, dict] = {name: {} for name in names}
    floors = {}
    for name in names:
        before = in_fresh_process("floor", "floor", name)
        for peer in peers:
            found = in_fresh_process(
                "measure", "measure", peer, name, time.time(), *attrs.astuple(effort)
            )
            if found:
                figures[name][peer] = found
                print(
                    f"{name}, {TITLES[peer]}: {found['throughput'] / 1e6:.1f} M/s", file=sys.stderr
                )
        # A slow spell of the machine seldom lasts through both.
        after = before if options.quick else in_fresh_process("floor", "floor", name)
        floors[name] = {part: min(before[part], after[part]) for part in before}
    measured = list(targets.against_peers(figures))
    if not options.no_features:
        measured += targets.of_features(names, effort)
    print(report.markdown(figures, floors, measured))

    wrong = list(disagreements(figures))
    if not options.quick:  # Single timings are too rough to judge a floor by.
        wrong += false_floors(figures, floors)
    print("\n".join(wrong) or "All answers agree.", file=sys.stderr)
    if options.write and not wrong:
        table = report.throughputs(figures)
        options.write.write_text(options.results.sub(f"{table}\n", options.write.read_text()))
    return 1 if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
