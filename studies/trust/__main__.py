"""Run the cases, print a table of their outcomes, and fail if any answer is silently wrong."""

import argparse
import sys
from collections import Counter
from importlib import import_module
from zlib import crc32

import numpy as np
from tqdm import tqdm

from studies.models import print_table
from studies.trust.case import CONCERN, OUTCOMES, WRONG, Case, judge

FAMILIES = ("histories", "durations", "maps", "channels", "volatility")
MOST_FALSE_ALARMS = 0.05


def tally(case: Case, replications: int, seed: int, verbose: bool) -> Counter[str]:
    outcomes: Counter[str] = Counter()
    for replication in range(replications):
        rng = np.random.default_rng([seed, crc32(case.name.encode()), replication])
        outcome, words = judge(case, rng)
        outcomes[outcome] += 1
        if outcome == WRONG or (case.sound and words) or verbose:
            tqdm.write(f"{case.name}, {replication}: {outcome}. {words}", file=sys.stderr)
    return outcomes


def passes(family: str, given: argparse.Namespace) -> bool:
    cases = [c for c in import_module(f"studies.trust.{family}").CASES if given.only in c.name]
    rows, sound = [], Counter[str]()
    for case in tqdm(cases, family, disable=None):
        found = tally(case, given.sound if case.sound else given.others, given.seed, given.verbose)
        rows.append({"Case": case.name, "Sound": "yes" if case.sound else "no"})
        rows[-1] |= {outcome.capitalize(): found[outcome] for outcome in OUTCOMES}
        if case.sound:
            sound += found
    print(f"\n## {family}\n")
    print_table(rows)
    wrong = sum(row[WRONG.capitalize()] for row in rows)
    print(
        f"\n{wrong} silently wrong; {sound[CONCERN]} of {sound.total()} sound fits had a concern."
    )
    # Among thousands of sound fits, chance alone puts an estimate over four sds from the truth.
    beyond_chance = any(row[WRONG.capitalize()] > (row["Sound"] == "yes") for row in rows)
    return not beyond_chance and sound[CONCERN] <= MOST_FALSE_ALARMS * sound.total()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m studies.trust", description=__doc__)
    parser.add_argument("families", nargs="*", choices=FAMILIES, help="by default, all")
    parser.add_argument("--sound", type=int, default=20, help="replications of a sound case")
    parser.add_argument("--others", type=int, default=5, help="replications of any other case")
    parser.add_argument("--only", default="", help="run the cases with this text in their name")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--verbose", action="store_true", help="print every concern and refusal")
    arguments = parser.parse_args()
    sys.exit(int(False in [passes(name, arguments) for name in arguments.families or FAMILIES]))
