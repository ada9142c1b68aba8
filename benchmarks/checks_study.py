"""Each check's power and false alarms, on the cases of tests/checks/cases drawn many times.

python benchmarks/checks_study.py [--samples 100] [--only text] > checks_study.csv

A case has a row for its faulty call, and one for each remedy or sound call. ``fires`` is the share
in which the check warns or refuses; for a note's own call, in which it notes. ``covers`` is the
coverage of the effects whose truth the case knows, and ``fails`` the share otherwise refused.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import replicate

FOLDER = str(Path(__file__).parent.parent / "tests" / "checks")


def all_cases() -> dict[str, Any]:
    if FOLDER not in sys.path:  # also on each worker
        sys.path.append(FOLDER)
    import cases  # noqa: F401, which registers them
    from advice import CASES, Call

    Call.is_quick = False
    return CASES


def once(seed: int, name: str) -> list[tuple[str, bool, float, bool]]:
    case = all_cases()[name](np.random.default_rng(seed + 1))  # the tests have seed 0
    runs = {"faulty": (case.call.run(), case.truth)}
    for key, clause in case.offered(runs["faulty"][0]).items():
        if key in case.remedies:
            runs[key] = case.followed(key, clause)
    if case.sound:
        runs["sound"] = case.sound.run(), case.truth
    rows = []
    for key, (seen, truth) in runs.items():
        alarms = {"warning", "refusal", case.status if key == "faulty" else ""}
        has_truth = seen.error is None and set(truth) <= set(getattr(seen.table, "index", ()))
        covers = seen.covers(truth).mean() if has_truth and truth else np.nan
        fails = seen.error is not None and seen.error.code != case.code
        rows.append((key, seen.status(case.code) in alarms, covers, fails))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--only", default="", help="run the cases whose names hold this text")
    given = parser.parse_args()
    print("check,case,call,samples,fires,covers,fails")
    for name in (name for name in all_cases() if given.only in name):
        rows = [row for found in replicate(once, given.samples, name) for row in found]
        for call, own in pd.DataFrame(rows).groupby(0, sort=False):
            figures = (f"{x:.3f}".replace("nan", "") for x in own[[1, 2, 3]].astype(float).mean())
            print(*name.split("-"), call, len(own), *figures, sep=",", flush=True)
