"""pytest loads this in every project that has orgaq installed, so it imports nothing more until its fixture is used."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from orgaq.testing import RunningApp


@pytest.fixture
def orgaq_app() -> Iterator[Callable[..., "RunningApp"]]:
    """`orgaq_app("shop:app", model=script)` runs the app on a scripted model until the test ends."""
    from orgaq.testing import running_app

    with ExitStack() as running:
        yield lambda *arguments, **options: running.enter_context(running_app(*arguments, **options))
