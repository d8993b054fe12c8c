import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from qiskit_hwlearn.postprocessing.few_shots import Scatter

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    # The matrices are tiny, and the tests themselves run in parallel.
    threadpool_limits(1, user_api="blas")


@pytest.fixture
def no_few_shot_rule(monkeypatch):
    """Leave only the variance that was seen, which an exact calculation can give too."""
    monkeypatch.setattr(Scatter, "addition", property(lambda self: 0 * self.seen))
