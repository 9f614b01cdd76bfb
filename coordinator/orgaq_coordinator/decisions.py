"""The coordinator's judgements, as pure functions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from orgaq._config import StepIterationConfig
from orgaq._plan import predecessors
from orgaq._records import StepState
from orgaq._tracker import ProgressTracker, StepDecision
from orgaq._views import Status


@dataclass(frozen=True)
class Start:
    pass


@dataclass(frozen=True)
class Skip:
    reason: str


def next_move(step: StepState, steps: Mapping[str, StepState]) -> Start | Skip | None:
    """What is due for a pending step; None while it must wait for others."""
    for name in step.plan.depends_on:
        if steps[name].status.ended and steps[name].status is not Status.COMPLETED:
            return Skip(f"it depends on step {name!r}, which was skipped")
    return Start() if all(steps[name].status.ended for name in predecessors(step.plan)) else None


def judge(causes: Sequence[str], config: StepIterationConfig) -> StepDecision:
    """The tracker's decision after these failed attempts. They are stored, so every coordinator decides the same."""
    tracker = ProgressTracker(config)
    return [tracker.record_and_check("", cause) for cause in causes][-1]


def outcome(steps: Sequence[StepState]) -> tuple[Status, str | None]:
    """The status and error of a task whose steps have all ended."""
    unfinished = [step for step in steps if step.status is not Status.COMPLETED]
    if not unfinished:
        return Status.COMPLETED, None
    errors = [f"Step {step.id!r} was skipped: {step.error}" for step in unfinished[:5]]
    error = steps[0].error if len(steps) == 1 else "\n".join(errors)
    return Status.PARTIAL if len(unfinished) < len(steps) else Status.FAILED, error
