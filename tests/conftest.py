import gc
import os

import matplotlib
import pytest
from common import data_file
from hypothesis import HealthCheck, settings

from pymediate import datasets
from pymediate.families.gaussian import Gaussian

matplotlib.use("agg")
os.environ["MPLBACKEND"] = "agg"
# Inherited by pytest-xdist's workers, which already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "quick",
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # so that no later collection walks through all the imported libraries


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def jobs():
    return datasets.load_jobs()


def external(name):
    frame = data_file(name)
    if frame is None:
        pytest.skip(f"{name} is not in the folder named by PYMEDIATE_DATA")
    return frame


@pytest.fixture(scope="session")
def riverside():
    return external("riverside.csv")


@pytest.fixture(scope="session")
def multisite_file():
    return external("multisite.csv")


@pytest.fixture
def linear():
    return datasets.simulate(400, seed=0).data


@pytest.fixture
def binary():
    return datasets.simulate(400, mediator="logit", seed=0).data


@pytest.fixture
def variances_over_n(monkeypatch):
    """Without the factor n / (n - p), in which a weighted row counts once and a repeat again."""
    monkeypatch.setattr(Gaussian, "__init__", lambda self, retained=1.0: None)
