"""The kinds of task, what the model says in each, and what each must leave behind.

A new kind is one more item of `KINDS`, with the attributes and methods of `Planned`.
"""

import re
import threading
from collections import defaultdict
from dataclasses import dataclass, replace

from orgaq.testing import Reply, call
from tests.chaos.ledger import digest

WRITES = ("pay", "post")
THINKING = 0.08


@dataclass(frozen=True)
class Part:
    """A step. Each of its turns names the tools that one reply calls in parallel."""

    id: str
    turns: tuple[str, ...]
    depends_on: tuple[str, ...] = ()

    def calls(self, goal, turn):
        return [(tool, f"{goal}/{self.id}/{turn}/{place}") for place, tool in enumerate(self.turns[turn].split())]

    def all_calls(self, goal):
        return [each for turn in range(len(self.turns)) for each in self.calls(goal, turn)]


@dataclass(frozen=True)
class Planned:
    """A step answers with a digest of every result that it was shown, so one wrong result spoils the task's output."""

    name: str
    parts: tuple[Part, ...]

    def submit(self, client, goal):
        return client.submit(goal, key=goal)

    def reply(self, goal, request, turn):
        if "submit_plan" in request.tools:
            steps = [{"id": p.id, "goal": f"{goal} {p.id}", "depends_on": list(p.depends_on)} for p in self.parts]
            return Reply(calls=[call("submit_plan", steps=steps)])
        prompt = first_prompt(request)
        part = next(part for part in self.parts if part.id == prompt.split()[1])
        if turn < len(part.turns):
            return Reply(calls=[call(tool, name=name) for tool, name in part.calls(goal, turn)])
        return Reply(_answer(re.findall(r"^It comes to \w+$", prompt, re.MULTILINE), request.results), chunk_delay=0.02)

    def ending(self, goal):
        """The task's right status and output."""
        outputs = {}
        for part in self.parts:
            results = [digest(tool, name) for tool, name in part.all_calls(goal)]
            outputs[part.id] = _answer([outputs[id] for id in part.depends_on], results)
        return "completed", outputs[self.parts[-1].id]

    def effects(self, goal):
        """The (tool, name) of each call that must reach the ledger."""
        return [(tool, name) for part in self.parts for tool, name in part.all_calls(goal) if tool != "look"]


KINDS = [
    Planned("chain", (Part("quote", ("look", "pay")), Part("file", ("put post",), ("quote",)))),
    Planned(
        "join",
        (Part("left", ("look pay",)), Part("right", ("put", "pay")), Part("sum", ("post",), ("left", "right"))),
    ),
    Planned("burst", (Part("all", ("pay look put pay", "look post")), Part("tell", (), ("all",)))),
]


def make_goals(rng):
    """Goals without end. Each is one word, with which the prompts of all its task's runs begin."""
    number = 0
    while True:
        number += 1
        yield f"{rng.choice(KINDS).name}-{number}"


def kind_of(goal):
    return next(kind for kind in KINDS if kind.name == goal.rpartition("-")[0])


def first_prompt(request):
    return next(message["content"] for message in request.messages if message["role"] == "user")


def _answer(earlier, results):
    return f"It comes to {digest(*earlier, *results)}"


@dataclass(frozen=True)
class Asked:
    #: Each worker has a model name of its own, so a request shows who sent it.
    member: str
    at: float


class Script:
    """The model. A reply's token counts label it: the iteration that it answers, and which request for that one."""

    def __init__(self):
        #: By the run's prompt and the iteration.
        self.asked = defaultdict(list)
        self._lock = threading.Lock()

    def __call__(self, request):
        prompt = first_prompt(request)
        goal, turn = prompt.split()[0], sum(message["role"] == "assistant" for message in request.messages)
        with self._lock:
            requests = self.asked[prompt, turn + 1]
            requests.append(Asked(request.body["model"], request.received_at))
            label = (turn + 1, len(requests))
        return replace(kind_of(goal).reply(goal, request, turn), usage=label, delay=THINKING)
