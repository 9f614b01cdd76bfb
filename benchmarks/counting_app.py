"""The peers' agent as an orgaq app. Only the loop's limits differ from the defaults."""

import os

from orgaq import App, LoopConfig

app = App(config=LoopConfig(max_iterations=10_000, max_total_tokens=10**9, timeout=3600))


def add(a: int, b: int, pad: int) -> str:
    """Add."""
    return f"sum={a + b} {os.urandom(pad // 2).hex()}"


async def add_on_a_thread(a: int, b: int, pad: int) -> str:
    """Add."""
    return add(a, b, pad)


if os.environ.get("BENCH_ISOLATION") == "thread":
    app.tool(add_on_a_thread, name="add", isolation="thread")
else:
    app.tool(add)
