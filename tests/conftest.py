from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    # The matrices are tiny, and the tests themselves run in parallel.
    threadpool_limits(1, user_api="blas")
