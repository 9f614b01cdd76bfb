import pytest
from hypothesis import settings

from tests.stack import Server

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def server():
    """One server for all the tests that do not harm it. Each `Stack` has its own namespace there."""
    with Server() as running:
        yield running
