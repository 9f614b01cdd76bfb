"""The steps of a task, and what makes them a valid plan."""

from collections import Counter
from collections.abc import Collection, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

from pydantic import Field

from orgaq import _limits
from orgaq._values import Options


class Step(Options):
    """One node of a plan. `depends_on` needs those steps' results; `after` is order only."""

    _positional = ("id", "goal", "depends_on", "after", "agent")
    id: str = Field(min_length=1, max_length=100)
    goal: str = Field(pattern=r"\S", max_length=_limits.GOAL_CHARACTERS)
    depends_on: tuple[str, ...] = ()
    after: tuple[str, ...] = ()
    agent: str | None = None

    if TYPE_CHECKING:

        def __init__(
            self,
            id: str,
            goal: str,
            depends_on: Sequence[str] = (),
            after: Sequence[str] = (),
            agent: str | None = None,
        ) -> None: ...


def predecessors(step: Step) -> tuple[str, ...]:
    return tuple(dict.fromkeys(step.depends_on + step.after))


def last_steps(steps: Sequence[Step]) -> list[str]:
    """The ids of the steps that no other step follows."""
    followed = {earlier for step in steps for earlier in predecessors(step)}
    return [step.id for step in steps if step.id not in followed]


def with_followers(steps: Sequence[Step], ids: Collection[str]) -> set[str]:
    """These steps, and all that come after them, directly or not."""
    found = set(ids)
    while more := {step.id for step in steps if step.id not in found and found.intersection(predecessors(step))}:
        found |= more
    return found


def plan_faults(steps: Sequence[Step], *, agents: Collection[str] | None = None, one_last: bool = False) -> list[str]:
    """Why the plan cannot run; empty if it can. Agents are checked only if given."""
    if not 1 <= len(steps) <= _limits.STEPS:
        return [f"a plan needs 1 to {_limits.STEPS} steps, and this has {len(steps)}"]
    ids = Counter(step.id for step in steps)
    faults = [
        f"the id {name!r} is used {count} times; give each step its own" for name, count in ids.items() if count > 1
    ]
    for step in steps:
        faults += [
            f"step {step.id!r} depends on the unknown step {name!r}; name one of the plan's steps"
            for name in predecessors(step)
            if name not in ids
        ]
        if agents is not None and step.agent is not None and step.agent not in agents:
            faults.append(f"step {step.id!r} names the unknown agent {step.agent!r}; use one of: {', '.join(agents)}")
    try:
        TopologicalSorter({step.id: predecessors(step) for step in steps}).prepare()
    except CycleError as error:
        faults.append(f"the steps form a cycle ({' -> '.join(error.args[1])}); remove one of these dependencies")
    if one_last and not faults and len(last := last_steps(steps)) > 1:
        faults.append(f"the output needs exactly one last step, not {', '.join(last)}; add one that depends on them")
    return faults
