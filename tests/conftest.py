import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

# The same examples on every run, and no verdict that depends on the machine's speed.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("TORCHLR_EXAMPLES", 25)),
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # The collector need not visit the libraries and the tests again and again.


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """The arrays of tests are small, and a second thread would only wait."""
    torch.set_num_threads(1)
