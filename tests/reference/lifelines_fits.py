"""Write lifelines.json: lifelines' fits to the Rotterdam data, and what they predict.

lifelines holds pandas below version 3, so the tests keep its figures and do not install it.
"""

import json
from pathlib import Path

import lifelines
import numpy as np
from scipy import integrate

from pymediate import datasets

HORIZON = 1826
FITTERS = {
    "weibull": lifelines.WeibullAFTFitter,
    "lognormal": lifelines.LogNormalAFTFitter,
    "loglogistic": lifelines.LogLogisticAFTFitter,
}

data = datasets.load_rotterdam()[["days", "died", "large", "nodal", "grade"]]
times, found = np.linspace(1e-6, HORIZON, 1001), {}
for name, fitter in FITTERS.items():
    fit = fitter().fit(data, "days", "died", fit_options={"ftol": 1e-15, "maxiter": 2000})
    curves = [fit.predict_survival_function(data.assign(large=t, nodal=1), times) for t in (0, 1)]
    control, treated = (curve.mean(axis=1).to_numpy() for curve in curves)
    found[name] = {
        "z": fit.summary["z"].droplevel(0)[["large", "nodal", "grade"]].tolist(),
        "risk": control[-1] - treated[-1],
        "rmst": integrate.simpson(treated - control, x=times),
    }
Path(__file__).with_name("lifelines.json").write_text(json.dumps(found, indent=1) + "\n")
