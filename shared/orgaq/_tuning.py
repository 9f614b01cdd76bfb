"""Settings of the interpreter and the scheduler that suit a process which does many small jobs."""

import contextlib
import gc
import os
import sys


def tune_process() -> None:
    """Call it once everything is imported."""
    # What exists now lives for ever. Not scanning it saves time, and keeps forked children sharing its pages.
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)
    # Each thread that waits for the GIL wakes once an interval, and a worker has hundreds.
    sys.setswitchinterval(0.05)
    # A process that wakes another then finishes its own job first, instead of both starting over with cold caches.
    with contextlib.suppress(AttributeError, OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
