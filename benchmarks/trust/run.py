"""Count how often `solve` is right on problems with known answers. See README.md."""

import argparse
import json
import sys
from pathlib import Path

if not __package__:
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from trust.case import SETS, load_cases
from trust.scoring import outcome, table
from trust.trial import run_trial


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="problems to run (default: all)")
    parser.add_argument("--set", choices=SETS, help="run only this set")
    parser.add_argument("--seeds", type=int, default=3, help="number of seeds (default: 3)")
    parser.add_argument("--first-seed", type=int, default=0, help="default: 0")
    parser.add_argument("--limit", type=float, default=60, help="CPU seconds a run (default: 60)")
    parser.add_argument(
        "--results",
        type=Path,
        default=Path(__file__).with_name("results.jsonl"),
        help="file to append to; runs that it holds are not repeated",
    )
    parser.add_argument("--report", action="store_true", help="print the table, and run nothing")
    parser.add_argument("--list", action="store_true", help="describe the problems")
    options = parser.parse_args(arguments)
    if options.limit <= 0 or options.seeds < 1 or options.first_seed < 0:
        parser.error("--limit and --seeds must be positive, and --first-seed not negative.")
    try:
        cases = load_cases(options.names, options.set)
    except ValueError as error:
        parser.error(str(error))
    if not cases:
        parser.error(f"The set {options.set} holds no such problem.")
    if options.list:
        for case in cases.values():
            print(f"{case.name} ({case.field}, {case.hard or 'ordinary'}): {case.description}")
        return

    lines = options.results.read_text().splitlines() if options.results.exists() else []
    done = {(r["name"], r["seed"], r["limit"]): r for r in map(json.loads, lines)}
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    wanted = [(name, seed, options.limit) for seed in seeds for name in cases]
    if earlier := sum(key in done for key in wanted):
        print(f"{earlier} of {len(wanted)} runs are read from {options.results}", file=sys.stderr)
    for key in wanted:
        if key not in done and not options.report:
            done[key] = record = run_trial(*key)
            with options.results.open("a") as file:
                file.write(json.dumps(record) + "\n")
            print(f"{record['name']}, seed {record['seed']}: {outcome(record)}", file=sys.stderr)
    print(table(cases, [done[key] for key in wanted if key in done]))


if __name__ == "__main__":
    main()
