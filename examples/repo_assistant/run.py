"""Runs the assistant on a scratch copy of sample/, and prints its change. An argument replaces the goal."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager, suppress
from difflib import unified_diff
from pathlib import Path

from scripted import script

from orgaq import Client, OrgaqError
from orgaq.testing import ScriptedModel

HERE = Path(__file__).resolve().parent
GOAL = "Make src/api/orders.py refuse a quantity below 1."
ORGAQ = [sys.executable, "-m", "orgaq"]
#: The model for each key, unless ORGAQ_MODEL names one.
MODELS = {
    "OPENROUTER_API_KEY": f"openrouter:{os.environ.get('OPENROUTER_MODEL') or 'openrouter/auto'}",
    "ANTHROPIC_API_KEY": "anthropic:claude-haiku-4-5",
    "OPENAI_API_KEY": "openai:gpt-4.1-mini",
}


def main(goal: str) -> int:
    with ExitStack() as held:
        scratch = Path(held.enter_context(tempfile.TemporaryDirectory(prefix="orgaq-example-")))
        held.enter_context(chdir(shutil.copytree(HERE / "sample", scratch / "repository")))
        os.environ.pop("ORGAQ_REDIS_URL", None)
        os.environ.update(PYTHONPATH=str(HERE), TMPDIR=str(scratch), PYTHONDONTWRITEBYTECODE="1")
        choose_model(held)
        held.enter_context(stack_up(scratch / "up.log"))
        before = files()
        status = orgaq("knowledge", "import", ".") or orgaq("run", "--no-decompose", "--", goal)
        for name, lines in files().items():
            sys.stdout.writelines(unified_diff(before.get(name, []), lines, f"a/{name}", f"b/{name}"))
    return status


def choose_model(held: ExitStack) -> None:
    if variable := next((name for name in ("ORGAQ_MODEL", *MODELS) if os.environ.get(name)), None):
        os.environ["ORGAQ_MODEL"] = model = MODELS.get(variable) or os.environ[variable]
        print(f"Model: {model}, since {variable} is set.", file=sys.stderr)
        return
    os.environ.update(ORGAQ_MODEL="openai:scripted", OPENAI_BASE_URL=held.enter_context(ScriptedModel(script)).url)
    print("Model: a scripted one, since no provider's key is set. All else is real.", file=sys.stderr)


@contextmanager
def stack_up(log: Path) -> Iterator[None]:
    command = [*ORGAQ, "up", "-A", "assistant:app", "--no-flower", "--no-console", "--tool-concurrency", "2"]
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output) as up:
        try:
            while not is_up():
                if up.poll() is not None:
                    sys.exit(log.read_text())
                time.sleep(0.1)
            yield
        finally:
            up.terminate()


def is_up() -> bool:
    with suppress(OrgaqError), Client() as client:
        return {"coordinator", "agents", "tools"} <= {process.role for process in client.fleet().processes}
    return False


def orgaq(*arguments: str) -> int:
    return subprocess.run([*ORGAQ, *arguments]).returncode


def files() -> dict[str, list[str]]:
    paths = sorted(path for path in Path().rglob("*") if path.is_file() and ".orgaq" not in path.parts)
    return {str(path): path.read_text(errors="replace").splitlines(keepends=True) for path in paths}


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, frame: sys.exit(128 + number))
    sys.exit(main(" ".join(sys.argv[1:]) or GOAL))
