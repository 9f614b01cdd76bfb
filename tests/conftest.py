import contextlib
import uuid

import pytest
from hypothesis import settings

from tests.inline import Inline
from tests.stack import Server

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def server():
    """One server for all the tests that do not harm it. Each `Stack` has its own namespace there."""
    with Server() as running:
        yield running


@pytest.fixture
def inline(server, monkeypatch):
    """`inline(app)` gives an `Inline`. Several in one test share a namespace, like the machines of one fleet."""
    monkeypatch.setenv("ORGAQ_NAMESPACE", f"test-{uuid.uuid4().hex[:8]}")
    with contextlib.ExitStack() as stack:
        yield lambda app, on=server: stack.enter_context(contextlib.closing(Inline(on, app)))
