"""Starts the steps that are ready, and acts on how their attempts end."""

from orgaq._agent import STEM_AGENT
from orgaq._catalog import Catalog
from orgaq._config import LimitAction, LoopConfig
from orgaq._flow.calls import precedent_key, precedents
from orgaq._flow.questions import open_question
from orgaq._flow.runs import start_run
from orgaq._flow.tasks import end_step, end_task, steps_of, stop
from orgaq._plan import last_steps, predecessors
from orgaq._records import Ending, Question, Run, StepState, Stop
from orgaq._store import Transition
from orgaq._store.journal import EFFECTS
from orgaq._values import JsonObject
from orgaq._views import Status
from orgaq.events import CallFinished, StepLimitReached
from orgaq_coordinator.decisions import Skip, Start, judge, next_move, outcome
from orgaq_coordinator.prompts import step_prompt


def attempt_ended(tx: Transition, catalog: Catalog, ending: Ending) -> None:
    step = tx.get(StepState, ending.step_id or "")
    if ending.reason == "completed":
        step.output = ending.output
        end_step(tx, step, Status.COMPLETED)
    else:
        step.not_before = ending.not_before
        attempt_failed(tx, catalog, step, ending.error or ending.reason, ending.cause or "")


def attempt_failed(tx: Transition, catalog: Catalog, step: StepState, error: str, cause: str) -> None:
    step.errors, step.causes = [*step.errors[-9:], error], [*step.causes, cause]
    step.status, step.error = Status.PENDING, error
    config = _config(tx, catalog, step).step_iteration
    decision = judge(step.causes, config)
    if not decision.stop:
        return
    tx.record(StepLimitReached(step_id=step.id, attempts=step.attempts, reason=decision.reason or ""), step_id=step.id)
    match config.on_limit_reached:
        case LimitAction.SKIP_STEP:
            end_step(tx, step, Status.SKIPPED, error)
        case LimitAction.ABORT_TASK:
            abort(tx, step, f"Step {step.id!r} failed: {error}")
        case LimitAction.ESCALATE:
            reason = f"Step {step.id!r} is not getting anywhere ({decision.reason}). Its goal: {step.plan.goal}"
            step.status = Status.WAITING
            step.question = open_question(tx, "step_limit", reason, step_id=step.id, accepts=_output_schema(tx, step))


def abort(tx: Transition, step: StepState | None, reason: str) -> None:
    if step is not None:
        end_step(tx, step, Status.FAILED, step.error or reason)
    stop(tx, Stop(status=Status.FAILED, reason=reason, rollback=True), let_writes_settle=True)


def take_answers(tx: Transition) -> None:
    """Act on what people have said about steps at their limit."""
    for step in steps_of(tx):
        escalation = tx.get(Question, step.question).escalation if step.question else None
        if (
            tx.task.stop
            or escalation is None
            or escalation.kind != "step_limit"
            or (answer := escalation.answer) is None
        ):
            continue
        step.question = None
        if answer.choice == "retry":
            step.status, step.causes, step.guidance, step.not_before = (
                Status.PENDING,
                [],
                answer.note or step.guidance,
                0,
            )
        elif answer.choice == "resolve":
            step.output = answer.value
            end_step(tx, step, Status.COMPLETED)
        elif answer.choice == "skip":
            end_step(tx, step, Status.SKIPPED, step.error)
        else:
            abort(tx, step, f"{answer.by} aborted the task at step {step.id!r}: {answer.note or step.error}")


def move_on(tx: Transition, catalog: Catalog) -> None:
    """Start or skip every step that is due, and end the task once all have ended."""
    steps = {step.id: step for step in steps_of(tx)}
    while skips := [(step, move) for step, move in _moves(steps) if isinstance(move, Skip)]:
        for step, move in skips:
            end_step(tx, step, Status.SKIPPED, move.reason)
    ready = [step for step, move in _moves(steps) if isinstance(move, Start)]
    first = tx.spec.steps is not None or not tx.spec.decompose
    first = first and not any(step.attempts for step in steps.values())
    for step in ready:
        if step.not_before <= tx.now:
            _start(tx, catalog, step, [steps[name] for name in predecessors(step.plan)], first=first)
    if later := [step.not_before for step in ready if step.status is Status.PENDING]:
        tx.set_timer("resume", delay=min(later) - tx.now + 0.01)
    if all(step.status.ended for step in steps.values()) and not tx.all(Run):
        end_task(tx, *outcome(list(steps.values())))


def _moves(steps: dict[str, StepState]) -> list[tuple[StepState, Start | Skip | None]]:
    return [(step, next_move(step, steps)) for step in steps.values() if step.status is Status.PENDING]


def _start(tx: Transition, catalog: Catalog, step: StepState, earlier: list[StepState], *, first: bool) -> None:
    writes = _carry_over_writes(tx, step) if step.attempts else []
    step.status, step.attempts = Status.RUNNING, step.attempts + 1
    prompt = step_prompt(tx.spec.goal, step, earlier, writes, _config(tx, catalog, step).context_token_budget)
    structured = _output_schema(tx, step) is not None
    start_run(
        tx,
        "step",
        agent_of(tx, step),
        prompt,
        attempt=step.attempts,
        first=first,
        step_id=step.id,
        intent=step.plan.goal,
        sponsors=[tx.task.agent] if agent_of(tx, step) == STEM_AGENT and tx.task.agent else [],
        structured=structured,
    )


def _carry_over_writes(tx: Transition, step: StepState) -> list[CallFinished]:
    """The writes of the step's earlier attempts. If the next makes one again, it gets the stored result."""
    writes = []
    for entry in tx.store.journal.thread(tx.task_id, EFFECTS):
        write = entry.event
        if entry.step_id == step.id and isinstance(write, CallFinished) and write.effect == "write":
            precedents(tx).done[precedent_key(step.id, write.tool, write.arguments or {})] = entry.sequence
            writes.append(write)
    return writes


def agent_of(tx: Transition, step: StepState) -> str:
    return step.plan.agent or tx.task.agent or ""


def _config(tx: Transition, catalog: Catalog, step: StepState) -> LoopConfig:
    return catalog.config(catalog.agent(agent_of(tx, step)), tx.spec.config)


def _output_schema(tx: Transition, step: StepState) -> JsonObject | None:
    schema = tx.spec.output_schema
    return schema if schema is not None and step.id in last_steps([each.plan for each in steps_of(tx)]) else None
