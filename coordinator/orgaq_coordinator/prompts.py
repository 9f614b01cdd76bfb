"""What an attempt at a step is told."""

from collections.abc import Sequence

from orgaq._records import StepState
from orgaq._text import CHARACTERS_PER_TOKEN, as_text, cut, preview
from orgaq._views import Status
from orgaq.events import CallFinished

_ERRORS_SHOWN = 3
_WRITES_SHOWN = 50


def step_prompt(
    goal: str, step: StepState, earlier: Sequence[StepState], writes: Sequence[CallFinished], context_tokens: int
) -> str:
    """A first attempt at a goal that is the task's only step is told just that goal."""
    parts = [step.plan.goal]
    if step.plan.goal != goal:
        parts.append(f"That is your step, {step.id!r}; do only that. It is part of this larger goal:\n{goal}")
    # The prompt is never dropped from the context, so results may take only part of it.
    share = max(context_tokens * CHARACTERS_PER_TOKEN // 2 // max(len(earlier), 1), 200)
    for other in earlier:
        if other.status is Status.COMPLETED:
            parts.append(f"Result of step {other.id!r}:\n{cut(as_text(other.output), share)}")
        else:
            parts.append(f"Step {other.id!r} was skipped: {cut(other.error or '', min(share, 1000))}")
    if step.errors:
        errors = (f"- {cut(error, 1000)}" for error in step.errors[-_ERRORS_SHOWN:])
        parts.append("\n".join(["Earlier attempts at this step failed:", *errors]))
    if writes:
        lines = (
            f"- {write.tool}({preview(as_text(write.arguments), 300)}) returned: {preview(write.result, 300)}"
            for write in writes[-_WRITES_SHOWN:]
        )
        parts.append("\n".join(["These calls took effect in earlier attempts. Do not repeat them:", *lines]))
    if step.guidance:
        parts.append(f"Guidance from a person:\n{step.guidance}")
    return "\n\n".join(parts)
