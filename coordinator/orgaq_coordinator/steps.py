"""Starts the steps that are ready, and acts on how they end."""

from collections.abc import Callable

from orgaq._catalog import Catalog
from orgaq._flow.tasks import end_step, end_task, steps_of
from orgaq._records import Ending, Question, Run, StepState
from orgaq._store import Transition
from orgaq._views import Answer, Status
from orgaq_coordinator import critics
from orgaq_coordinator.attempts import abort, attempt_failed, start_attempt
from orgaq_coordinator.decisions import Skip, Start, next_move, outcome


def attempt_ended(tx: Transition, catalog: Catalog, ending: Ending) -> None:
    step = tx.get(StepState, ending.step_id or "")
    if ending.reason == "completed":
        critics.submit_draft(tx, step, ending.output)
    else:
        step.not_before = ending.not_before
        attempt_failed(tx, catalog, step, ending.error or ending.reason, ending.cause or "")


def take_answers(tx: Transition, catalog: Catalog) -> None:
    """Act on what people have said about steps."""
    for step in steps_of(tx):
        escalation = tx.get(Question, step.question).escalation if step.question else None
        if escalation is not None and escalation.answer is not None and tx.task.stop is None:
            step.question = None
            _ON_ANSWER[escalation.kind](tx, catalog, step, escalation.answer)


def _limit_answered(tx: Transition, catalog: Catalog, step: StepState, answer: Answer) -> None:
    if answer.choice == "retry":
        step.status, step.causes, step.not_before = Status.PENDING, [], 0
        step.guidance = answer.note or step.guidance
    elif answer.choice == "resolve":
        step.output = answer.value
        end_step(tx, step, Status.COMPLETED)
    elif answer.choice == "skip":
        end_step(tx, step, Status.SKIPPED, step.error)
    else:
        abort(tx, step, f"{answer.by} aborted the task at step {step.id!r}: {answer.note or step.error}")


_ON_ANSWER: dict[str, Callable[[Transition, Catalog, StepState, Answer], None]] = {
    "step_limit": _limit_answered,
    "review": critics.person_answered,
}


def move_on(tx: Transition, catalog: Catalog) -> None:
    """Start or skip every step that is due, and end the task once all have ended."""
    steps = {step.id: step for step in steps_of(tx)}
    while skips := [(step, move) for step, move in _moves(steps) if isinstance(move, Skip)]:
        for step, move in skips:
            end_step(tx, step, Status.SKIPPED, move.reason)
    ready = [step for step, move in _moves(steps) if isinstance(move, Start)]
    had_planner = tx.spec.steps is None and tx.spec.decompose
    first = not had_planner and not any(step.attempts for step in steps.values())
    for step in ready:
        if step.not_before <= tx.now:
            start_attempt(tx, catalog, step, first=first)
    if later := [step.not_before for step in ready if step.status is Status.PENDING]:
        tx.set_timer("resume", delay=min(later) - tx.now + 0.01)
    if all(step.status.ended for step in steps.values()) and not tx.all(Run):
        end_task(tx, *outcome(list(steps.values())))


def _moves(steps: dict[str, StepState]) -> list[tuple[StepState, Start | Skip | None]]:
    return [(step, next_move(step, steps)) for step in steps.values() if step.status is Status.PENDING]
