"""Every check fires on a case, and each remedy that it names then gives the true effects."""

import cases  # noqa: F401, which registers them
import numpy as np
import pytest
from advice import CASES

from pymediate.checks.catalogue import CHECKS


def made(name):
    return CASES[name](np.random.default_rng(0))


@pytest.mark.parametrize("code", CHECKS)
def test_a_check_has_a_case_for_each_of_its_remedies(code):
    own = [made(name) for name in CASES if name.startswith(f"{code}-")]
    assert own, "Write one in tests/checks/cases."
    assert {name for case in own for name in case.remedies} == set(CHECKS[code].remedies)
    assert all(case.remedies or case.sound for case in own)


@pytest.mark.parametrize("name", CASES)
def test_the_check_fires_and_its_remedies_give_the_truth(name):
    case = made(name)
    seen = case.call.run()
    assert seen.status(case.code) == case.status, seen.error
    if case.status != "note":
        message = seen.error or next(one for one in seen.warnings if one.code == case.code)
        assert str(message).endswith(f"[check: {case.code}]")
    offered = case.offered(seen)
    assert offered.keys() == case.remedies.keys()
    for key, remedy in case.remedies.items():
        assert remedy.says in offered[key]
        after, truth = case.followed(key, offered[key])
        assert after.error is None, key
        assert {warning.code for warning in after.warnings} <= set(remedy.warns), after.warnings
        assert (after.misses(truth) < 4).all(), (key, after.table)
    if case.sound:
        sound = case.sound.run()
        assert sound.error is None and not sound.warnings
        assert sound.status(case.code) in ("passed", None)
        assert (sound.misses(case.truth) < 4).all()


# One case of each check.
FIRST = {name.split("-")[0]: name for name in reversed(CASES)}


@pytest.mark.parametrize("name", FIRST.values())
def test_accepting_silences_it_and_is_recorded(name):
    case = made(name)
    seen = case.call.but(accept=[case.code]).run()
    assert seen.error is None
    assert seen.status(case.code) == "accepted"
    assert case.code not in {warning.code for warning in seen.warnings}
    if case.call.given["then"] is None:
        assert "accepted" in set(seen.result.diagnostics()["status"])
        assert f"[check: {case.code}]" in " ".join(str(seen.result.summary()).split())
        assert f"overruled the check for it ({case.code})" in seen.result.methods_text()
