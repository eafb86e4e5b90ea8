# ruff: noqa: E402
"""Look for false claims on seeded random loops, and measure how much is proved, and how fast.

Run ``python benchmarks/soundness``; name families to run only those. It prints each fault with its
seed, then the figures beside their targets, and exits with 1 if one is missed.
"""

import argparse
import sys
from pathlib import Path
from pprint import pprint

import numpy as np
from threadpoolctl import threadpool_limits

sys.path[0] = str(Path(__file__).parents[1])

from targets import Row

from soundness.checks import FAMILIES, Outcome, run_case
from soundness.loops import LOOPS, Dice


def line(name: str, outcomes: list[Outcome]) -> str:
    """Return the counts of one family as a row of the table."""
    proved = [each for outcome in outcomes for each in outcome.proved]
    gaps = [gap for outcome in outcomes for gap in outcome.gaps]
    seconds = np.percentile([outcome.seconds for outcome in outcomes], [50, 99, 100])
    closed = f"{sum(gap <= 0.01 for gap in gaps)}/{len(gaps)}" if gaps else ""
    return (
        f"{name:<20}{len(outcomes):>6}{sum(bool(o.faults) for o in outcomes):>8}"
        f"{f'{sum(proved)}/{len(proved)}':>13}{closed:>12}" + "".join(f"{s:>8.2f}" for s in seconds)
    )


def main() -> int:
    """Run the families named on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--count", type=int, default=100, help="seeds of each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--show", action="store_true", help="print each study")
    options = parser.parse_args()
    if unknown := set(options.families) - set(FAMILIES):
        parser.error(f"no such family: {', '.join(sorted(unknown))}")
    if options.count < 1 or options.first < 0:
        parser.error("the count must be at least 1, and the first seed at least 0")

    headings = f"{'':<20}{'cases':>6}{'faulty':>8}{'proved':>13}{'gap <= 1%':>12}"
    print(headings, " CPU s: median, 99%, most")
    everything: list[Outcome] = []
    for family in options.families or FAMILIES:
        run_case(family, options.first)  # Imports and compilation are no part of a case's time.
        outcomes = []
        for seed in range(options.first, options.first + options.count):
            if options.show and family in LOOPS:
                pprint(LOOPS[family](Dice(seed)).tables, width=100, sort_dicts=False)
            outcomes.append(run_case(family, seed))
            for fault in outcomes[-1].faults:
                print(f"  {family}, seed {seed}: {fault}", flush=True)
        print(line(family, outcomes), flush=True)
        everything += outcomes
    print(line("all", everything), end="\n\n")

    proved = [each for outcome in everything if outcome.is_continuous for each in outcome.proved]
    seconds = [outcome.seconds for outcome in everything]
    rows = [
        Row("cases with a fault", sum(bool(outcome.faults) for outcome in everything), most=0),
        Row("CPU seconds that 99% of analyses stay under", np.percentile(seconds, 99), most=2),
        Row("CPU seconds of the slowest", max(seconds), most=20),
    ]
    if proved:
        rows.append(Row("share of the figures of continuous loops proved", np.mean(proved), 0.98))
    if decided := [each.decided for each in everything if each.decided is not None]:
        rows.append(
            Row("share of the verdicts on resonant data that are given", np.mean(decided), 0.7)
        )
    print(*rows, sep="\n")
    return int(not all(row.met for row in rows))


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
