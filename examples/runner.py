"""Runs an example's app on a stack of its own, with a real model if a key is set and a scripted one if not."""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from orgaq import Client
from orgaq.testing import Reply, Request, ScriptedModel

ROOT = Path(__file__).resolve().parent.parent
#: The model for each key, unless ORGAQ_MODEL names one.
MODELS = {
    "OPENROUTER_API_KEY": f"openrouter:{os.environ.get('OPENROUTER_MODEL') or 'openrouter/auto'}",
    "ANTHROPIC_API_KEY": "anthropic:claude-haiku-4-5",
    "OPENAI_API_KEY": "openai:gpt-4.1-mini",
}


@contextmanager
def running(app: str, script: Callable[[Request], Reply]) -> Iterator[Client]:
    """`orgaq up` in a scratch folder, until the block ends."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, frame: sys.exit(128 + number))
    with ExitStack() as held:
        folder = held.enter_context(tempfile.TemporaryDirectory(prefix="orgaq-example-"))
        env = {name: value for name, value in os.environ.items() if name != "ORGAQ_REDIS_URL"}
        env |= choose_model(held, script) | {"PYTHONPATH": str(ROOT), "TMPDIR": folder}
        command = [sys.executable, "-m", "orgaq", "up", "-A", app, "--no-flower", "--no-console"]
        log = held.enter_context(Path(folder, "up.log").open("w+"))
        up = held.enter_context(
            subprocess.Popen(
                command, cwd=folder, env=env, stdout=subprocess.PIPE, stderr=log, text=True, process_group=0
            )
        )
        held.callback(up.terminate)
        for line in up.stdout or ():
            if url := line.partition("ORGAQ_REDIS_URL=")[2].strip():
                yield held.enter_context(Client(url))
                return
        sys.exit(Path(log.name).read_text().strip())


def choose_model(held: ExitStack, script: Callable[[Request], Reply]) -> dict[str, str]:
    if variable := next((name for name in ("ORGAQ_MODEL", *MODELS) if os.environ.get(name)), None):
        model = MODELS.get(variable) or os.environ[variable]
        print(f"Model: {model}, since {variable} is set.\n")
        return {"ORGAQ_MODEL": model}
    print("Model: a scripted one, since no provider's key is set. The server, the workers and the tools are real.\n")
    return {"ORGAQ_MODEL": "openai:scripted", "OPENAI_BASE_URL": held.enter_context(ScriptedModel(script)).url}
