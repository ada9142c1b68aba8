"""Write checks.md from the catalogue: python docs/checks_page.py"""

import textwrap
from pathlib import Path

from pymediate.checks.catalogue import TOPICS
from pymediate.checks.check import FALSE_ALARMS, FALSE_ALARMS_IN_GROUPS, Check

INTRODUCTION = f"""\
# Checks

pymediate checks your data, your formulas and the fit, much as a referee would. Each check has a
code, which ends its message, and this page explains every code. It is [written
from](checks_page.py) the catalogue in the source.

`fit.diagnostics()` lists every check that applied to a fit, with what it found and what it
advises.

| status | what it means |
|---|---|
| `passed` | The check found nothing. That is no proof: no check can see unmeasured confounding. |
| `note` | A choice was made for you, or something is worth knowing. It stands in the summary. |
| `warning` | The numbers are probably wrong. It is also issued as a `MediationWarning`. |
| `accepted` | The check found something, and you overruled it. |

Where the numbers are almost certainly wrong, a check refuses the call with a `MediationError`.
Warnings and errors have the check's code in their attribute `code`, which is `None` for an error
that is no check.

A check can be wrong about your study. Once you have judged a finding, name its code in `accept`.
The check then neither warns nor refuses, and the numbers are unchanged. The summary and
`methods_text()` record your decision.

```python
from pymediate import datasets, mediate

df = datasets.simulate(480, seed=1).data
df["school"] = df.index % 24
fit = mediate("M ~ T + X", "Y ~ T*M + X", data=df, cluster="school", accept=["few_clusters"])
print(fit.diagnostics().loc[["few_clusters", "missing_codes"], "status"].to_dict())
```

```text
{{'few_clusters': 'accepted', 'missing_codes': 'passed'}}
```

The checks of a later request, such as `sensitivity()`, run when it is made. They follow the fit's
`accept`, and are not in its `diagnostics()`.

Below, *evidently* means that a test with a false-alarm rate of {FALSE_ALARMS:.1%} says so; for
a test across groups or sites the rate is {FALSE_ALARMS_IN_GROUPS:.0%}.
The test suite follows every remedy on simulated data, and [Calibration](calibration.md#the-checks)
says how often the checks fire.
"""


def paragraph(text: str, bullet: str = "") -> str:
    indent = " " * len(bullet)
    return textwrap.fill(
        text, 116, initial_indent=bullet, subsequent_indent=indent, break_on_hyphens=False
    )


def entry(check: Check) -> str:
    remedies = "\n".join(paragraph(text, "- ") for text in check.remedies.values())
    tests = paragraph(f"This check tests {check.tests}.")
    parts = [f"### `{check.code}`", tests, paragraph(check.meaning), remedies]
    return "\n\n".join(filter(None, parts)) + "\n"


def page() -> str:
    topics = [[f"## {topic}\n", *map(entry, checks)] for topic, checks in TOPICS.items()]
    return "\n".join([INTRODUCTION, *(part for parts in topics for part in parts)])


if __name__ == "__main__":
    (Path(__file__).parent / "checks.md").write_text(page(), encoding="utf-8")
