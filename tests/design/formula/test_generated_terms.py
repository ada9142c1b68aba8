"""Any generated term gives the effects of the same term as a column, or is refused."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from pymediate import MediationError, datasets, mediate

DATA = datasets.simulate(90, seed=3).data.assign(a=np.arange(90) * 7 % 11.0)


def winsor(x):
    return np.minimum(x, np.quantile(x, 0.9))


def hinge(x):
    x[x < 0.3] = 0.3
    return x


# Each is a function of the values wanted, x, and of those observed, seen.
ROW_BY_ROW = {
    "sqrt(abs({}))": lambda x, seen: np.sqrt(np.abs(x)),
    "log({}^2 + 1)": lambda x, seen: np.log(x**2 + 1),
    "np.tanh({})": lambda x, seen: np.tanh(x),
    "pmax({}, -1, 0.1)": lambda x, seen: np.maximum(x, 0.1),
    "np.clip({}, -0.5, 2)": lambda x, seen: np.clip(x, -0.5, 2),
    "hinge({})": lambda x, seen: np.maximum(x, 0.3),
    "as.numeric({} > 0.45)": lambda x, seen: 1.0 * (x > 0.45),
    "ifelse({0} < 0, -2 * {0}, 1)": lambda x, seen: np.where(x < 0, -2 * x, 1),
    "center({})": lambda x, seen: x - seen.mean(),
    "({0} / (1 + np.std({0})))": lambda x, seen: x / (1 + seen.std()),
    "({0} - max({0}, na.rm=TRUE))": lambda x, seen: x - seen.max(),
    "pmin({0}, np.percentile({0}, 80))": lambda x, seen: np.minimum(x, np.percentile(seen, 80)),
}
ACROSS_ROWS = {
    "winsor({})": lambda x, seen: np.minimum(x, np.quantile(seen, 0.9)),
    "np.cumsum({})": lambda x, seen: np.cumsum(x) if x is seen else np.nan * x,
    "np.roll({}, 1)": lambda x, seen: np.roll(x, 1) if x is seen else np.nan * x,
}
OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply}


@dataclass(frozen=True)
class Term:
    """``on(m)`` is the term by NumPy alone, with M set to ``m``, or as observed for None."""

    text: str
    on: Callable
    may_be_refused: bool = False

    def __repr__(self):
        return self.text


def column(name):
    values = DATA[name].to_numpy()
    return Term(name, lambda m: values if m is None or name != "M" else np.full(len(DATA), m))


def call(template, inner):
    function, has_mediator = (ROW_BY_ROW | ACROSS_ROWS)[template], "M" in inner.text

    def on(m):
        seen = inner.on(None)
        return function(inner.on(m) if has_mediator and m is not None else seen, seen)

    refused = inner.may_be_refused or (has_mediator and template in ACROSS_ROWS)
    return Term(template.format(inner.text), on, refused)


def join(operator, left, right):
    return Term(
        f"({left.text} {operator} {right.text})",
        lambda m: OPERATORS[operator](left.on(m), right.on(m)),
        left.may_be_refused or right.may_be_refused,
    )


def terms(names, depth=2):
    leaves = st.sampled_from(names).map(column)
    if not depth:
        return leaves
    inner = leaves | terms(names, depth - 1)
    calls = st.builds(call, st.sampled_from([*ROW_BY_ROW, *ACROSS_ROWS]), inner)
    return calls | st.builds(join, st.sampled_from(list(OPERATORS)), calls, inner)


def run(first, second, **columns):
    """The fit, or the refusal."""
    try:
        return mediate(first, second, DATA.assign(**columns), treatment="T", inference="delta")
    except MediationError as error:
        return error


def assert_as_precomputed(term, first, second):
    values = term.on(None)
    assume(np.ptp(values) > 1e-6)
    expected = run(first.format("z"), second.format("z"), z=values)
    assume(not isinstance(expected, MediationError))
    found = run(first.format(f"I({term.text})"), second.format(f"I({term.text})"))
    pd.testing.assert_frame_equal(found.effects, expected.effects, rtol=1e-6, atol=1e-8)


@settings(max_examples=40)
@given(terms(["X", "a"]), st.sampled_from(["{}", "T*{}", "M*{}", "T:M:{}", "I(M*{})"]))
def test_a_term_in_the_covariates(term, place):
    assert_as_precomputed(term, "M ~ T*{}", f"Y ~ T + M + {place}")


@settings(max_examples=40)
@given(terms(["M"]), st.sampled_from(["T + {}", "T*{}", "T + {0} + I({0}^2)", "T + {}*X"]))
def test_a_transformed_mediator(term, side):
    assert_as_precomputed(term, "{} ~ T + X", f"Y ~ {side}")


@settings(max_examples=40)
@given(terms(["M", "X"]), st.sampled_from([-1.2, 0.7, 3.5]))
def test_a_term_at_other_values_of_the_mediator(term, m):
    design = np.column_stack([DATA[["T", "M"]], DATA["T"] * term.on(None), np.ones(len(DATA))])
    assume(np.linalg.cond(design) < 1e6)
    direct, _, slope, _ = np.linalg.lstsq(design, DATA["Y"], rcond=None)[0]
    found = run("M ~ T", f"Y ~ T + M + T:I({term.text})")
    if isinstance(found, MediationError):
        assert term.may_be_refused, found
        assert "depends on the other rows" in str(found)
    else:
        estimate = found.controlled_direct(m)["estimate"].item()
        np.testing.assert_allclose(estimate, direct + slope * term.on(m).mean(), rtol=1e-7)
