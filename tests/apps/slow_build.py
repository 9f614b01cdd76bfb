"""The workshop, for a worker that is slow to build its first record, and holds pydantic's lock meanwhile."""

import threading
import time

from orgaq._records import Call
from tests.apps.workshop import app, trace

__all__ = ["app"]


def dawdle(cls):
    if threading.current_thread() is not threading.main_thread():
        trace("building")
        time.sleep(1.5)


Call.__pydantic_on_complete__ = classmethod(dawdle)
