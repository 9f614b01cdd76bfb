"""orgaq works when installed outside the checkout."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from orgaq.testing import ScriptedModel, call
from tests.stack import ROOT, clean_environment

APP = '''
import orgaq

app = orgaq.App()

@app.tool(effect="read")
def whereabouts() -> str:
    """Where the worker's code is."""
    import orgaq_coordinator, orgaq_worker
    return "\\n".join(package.__file__ for package in (orgaq, orgaq_coordinator, orgaq_worker))
'''


def run(*command, cwd, **variables):
    env = {name: value for name, value in clean_environment().items() if not name.startswith(("GIT_", "PYTHONPATH"))}
    done = subprocess.run(command, cwd=cwd, env=env | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A copy of the project as it is now, committed or not."""
    return shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "__pycache__", "dist"))


def wheel(source):
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)  # By way of the sdist.
    return next(source.glob("dist/*.whl"))


def git_url(source):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    shutil.copy(ROOT / ".gitignore", source)
    author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "Everything"]):
        run("git", *command, cwd=source, GIT_CONFIG_GLOBAL="/dev/null")
    return f"git+{source.as_uri()}"


def environment_with_our_dependencies(folder):
    """A folder named in a .pth file has its own .pth files ignored, so the editable checkout is not seen."""
    venv.create(folder, symlinks=True)
    packages = next(folder.glob("lib/*/site-packages"))
    (packages / "dependencies.pth").write_text(f"{sysconfig.get_path('purelib')}\n{sysconfig.get_path('platlib')}\n")
    return folder / "bin", packages


def script(request):
    if "submit_plan" in request.tools:
        return call("submit_plan", steps=[{"id": "look", "goal": "Look."}])
    return request.results[0] if request.results else call("whereabouts")


@pytest.mark.parametrize("package", [wheel, git_url])
def test_an_installed_orgaq_finishes_a_task_with_a_tool(package, source, tmp_path):
    programs, packages = environment_with_our_dependencies(tmp_path / "venv")
    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--ignore-installed")
    run(programs / "python", "-m", "pip", "install", *offline, package(source), cwd=tmp_path)
    shutil.rmtree(source)
    (tmp_path / "mine.py").write_text(APP)

    with ScriptedModel(script) as model:
        variables = {"ORGAQ_MODEL": "openai:scripted", "OPENAI_BASE_URL": model.url}
        output = run(programs / "orgaq", "run", "-A", "mine:app", "Where are you?", cwd=tmp_path, **variables)

    assert [Path(line).parent.parent for line in output.splitlines()] == [packages] * 3
