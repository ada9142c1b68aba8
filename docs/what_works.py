"""Write what-works.md from the methods' declarations: python docs/what_works.py"""

import textwrap
from pathlib import Path
from typing import get_args

from pymediate.choices import Inference
from pymediate.methods.base import Argument, Method
from pymediate.methods.registry import METHODS

FEATURES = {
    "continuous_treatment": "continuous treatment",
    "categories": "ordinal or nominal outcome",
    "offset": "`offset()` in the outcome formula",
    "several_mediators": "several mediators",
    "multilevel": "random or absorbed effects",
    "survival": "`Surv()` outcome",
    "sensitivity": "`sensitivity()`",
    "controlled_direct": "`controlled_direct()`",
    "paths": "`plot_paths()`",
    "diagnostics": "weighting diagnostics",
}
# The layers around the methods do these for all of them.
COMMON = (
    "any `mediator_family`",
    "`cbind()` outcome",
    "two of several arms",
    "`s()` terms",
    "`by`",
    "`weights`",
    "`cluster`",
    "imputations",
)
SHARED_LIMITS = (
    "A method that takes no continuous treatment uses only the two arms compared, and describes "
    "their people.",
    "One small subgroup gives all of them the bootstrap. If over a tenth of the resamples fail, "
    "that default gives way to analytic errors, with a warning.",
    "`sensitivity()` takes a Gaussian or gamma mediator with any outcome but a nominal one, and a "
    "binary or ordinal mediator with a Gaussian or binary outcome. It treats no quantiles, "
    "shares or restricted means. On a weighting fit it analyses the model-based counterpart.",
    "`draws` or `n_jobs` with an analytic inference gives a warning, since nothing is drawn; "
    "where the package chose that inference, it gives a note.",
)


def column(method: type[Method]) -> dict[str, str]:
    inferences = [kind for kind in get_args(Inference) if kind != "auto"]
    works = {f'`inference="{kind}"`': kind in method.inferences for kind in inferences}
    works |= {f"`{name}`": name in method.arguments for name in get_args(Argument)}
    works |= {label: feature in method.offers for feature, label in FEATURES.items()}
    works |= dict.fromkeys(COMMON, True)
    cells = {label: "yes" if flag else "no" for label, flag in works.items()}
    return {"default inference": method.inferences[0], **cells}


def page() -> str:
    columns = {method.name: column(method) for method in METHODS}
    lines = ["# What works with what", ""]
    lines += [
        'This page is [written from](what_works.py) what the methods declare. Every "no" is an',
        "error that names what does work, and a test runs each cell.",
        "",
    ]
    lines += [f"| | {' | '.join(columns)} |", "|---" * (len(columns) + 1) + "|"]
    for label in column(METHODS[0]):
        lines.append(f"| {label} | {' | '.join(cells[label] for cells in columns.values())} |")
    lines += ["", "## Narrower cases", ""]
    limits = [
        f"**{method.title}.** {' '.join(method.limits)}" for method in METHODS if method.limits
    ]
    for limit in [*limits, *SHARED_LIMITS]:
        lines.append(textwrap.fill(limit, 110, initial_indent="- ", subsequent_indent="  "))
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("what-works.md").write_text(page(), encoding="utf-8")
