"""Cases for the checks of the weights for censoring."""

import numpy as np
from advice import Call, Case, Remedy, case
from weights_study import TIMED, TRIAL, WITH_DATE, WITH_YEAR, staggered

from cases.weights import SIMULATION, drawn


def late_entrants(rng, formulas, rows=1500):
    """The call, and the true effects at any horizon."""
    seed = rng.integers(2**32)

    def at(horizon):
        return drawn(staggered, np.random.default_rng(seed), rows, horizon=horizon)

    return Call(*formulas, at(7)[0], **TRIAL, horizon=7), lambda horizon: at(horizon)[1]


@case("reduced_censoring_model", "note")
def the_date_of_entry_fixes_the_censoring(rng):
    call, truth = late_entrants(rng, WITH_DATE)
    return Case(call, truth(7), sound=call.but(mediator=TIMED[0], outcome=TIMED[1]))


@case("censoring_weights")
def late_entrants_cannot_reach_the_horizon(rng):
    call, truth = late_entrants(rng, WITH_YEAR)
    remedies = {
        "simulation": Remedy("method='simulation'", call.but(**SIMULATION)),
        "earlier": Remedy("choose horizon=2", call.but(horizon=2), truth(2)),
        "drop": Remedy("'year' does not predict", call.but(mediator=TIMED[0], outcome=TIMED[1])),
    }
    return Case(call, truth(7), remedies)
