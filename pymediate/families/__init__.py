"""The distributions of a mediator or an outcome, one file each."""

from pymediate.families.base import Family
from pymediate.families.binary import Binary
from pymediate.families.gamma import Gamma
from pymediate.families.gaussian import Gaussian
from pymediate.families.latent import LOGISTIC, NORMAL
from pymediate.families.multinomial import Multinomial
from pymediate.families.negative_binomial import NegativeBinomial
from pymediate.families.ordered import Ordered
from pymediate.families.poisson import Poisson


def make_family(name: str, categories: int = 2) -> Family:
    """The family of this name; ``categories`` matters for ordered and multinomial responses."""
    return {
        "gaussian": Gaussian(),
        "logit": Binary(LOGISTIC),
        "probit": Binary(NORMAL),
        "ordered_logit": Ordered(LOGISTIC, categories),
        "ordered_probit": Ordered(NORMAL, categories),
        "multinomial": Multinomial(categories),
        "poisson": Poisson(),
        "negative_binomial": NegativeBinomial(),
        "gamma": Gamma(),
    }[name]
