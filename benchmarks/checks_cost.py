"""The share of a small call's time that all the checks take: python benchmarks/checks_cost.py"""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from common import JOBS_COVARIATES

from pymediate import datasets, mediate
from pymediate.call import preparing
from pymediate.checks.check import Check

REPEATS = 30


def calls() -> dict[str, Callable[[], Any]]:
    jobs, x = datasets.load_jobs(), JOBS_COVARIATES
    linear, binary = (
        datasets.simulate(500, mediator=m, seed=0).data for m in ("gaussian", "logit")
    )
    small = partial(mediate, "M ~ T + X", "Y ~ T*M + X", seed=0)

    def on_jobs(mediator: str, **arguments: Any) -> Callable[[], Any]:
        formulas = f"{mediator} ~ treat + {x}", f"depress2 ~ treat*{mediator} + {x}"
        return partial(mediate, *formulas, jobs, seed=0, **arguments)

    return {
        "500 rows, linear": partial(small, linear),
        "500 rows, binary mediator, simulation": partial(small, binary, method="simulation"),
        "500 rows, binary mediator, RMPW": partial(small, binary),
        "JOBS II, linear": on_jobs("job_seek"),
        "JOBS II, binary mediator, simulation": on_jobs("job_dich", method="simulation"),
        "JOBS II, RMPW": on_jobs("job_dich", randomized=True),
    }


def shares(call: Callable[[], Any]) -> tuple[float, Counter[str]]:
    """The median seconds of the call with its table of effects, and each check's median share."""
    spent: Counter[str] = Counter()
    run, find = Check.run, preparing.find_stored

    def timed(code: str, function: Callable[..., Any], *arguments: Any) -> Any:
        start = time.process_time()
        found = function(*arguments)
        spent[code] += time.process_time() - start
        return found

    runs = []
    with (
        mock.patch.object(Check, "run", lambda *given: timed(given[0].code, run, *given)),
        mock.patch.object(preparing, "find_stored", partial(timed, "stored_function", find)),
        warnings.catch_warnings(action="ignore"),
    ):
        for _ in range(REPEATS):
            spent.clear()
            timed("call", lambda: call().effects)
            runs.append(dict(spent))
    medians = {code: float(np.median([one[code] / one["call"] for one in runs])) for code in spent}
    del medians["call"]
    return float(np.median([one["call"] for one in runs])), Counter(medians)


if __name__ == "__main__":
    for name, call in calls().items():
        seconds, by_check = shares(call)
        costliest = ", ".join(f"{code} {share:.1%}" for code, share in by_check.most_common(6))
        print(f"{name}: {1000 * seconds:.0f} ms, checks {by_check.total():.1%} ({costliest})")
