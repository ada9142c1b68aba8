"""Missing values: impute several tables, and pass them as a list."""

import numpy as np
from statsmodels.imputation.mice import MICEData

from pymediate import datasets, mediate

study = datasets.simulate(2000, interaction=False, seed=1)
formulas = "M ~ T + X", "Y ~ T + M + X"
print(f"The true ACME is {study.truth['acme']:.2f}.")

# People with high outcomes often skip the question on the mediator.
data = study.data.astype(float)
skipped = np.random.default_rng(2).random(len(data)) < np.where(data["Y"] > 0, 0.7, 0.1)
data["M"] = data["M"].mask(skipped)

# Complete cases are biased, and a warning says how many rows were lost.
print(mediate(*formulas, data=data, seed=1))

# The imputation model should hold everything the analysis does: the outcome, and any
# interaction. MICEData draws from NumPy's global random state.
np.random.seed(1)
imputer = MICEData(data)
imputations = [imputer.next_sample().copy() for _ in range(20)]

pooled = mediate(*formulas, data=imputations, seed=1)
print(pooled)
print(pooled.sensitivity().rho_zero.round(2))
