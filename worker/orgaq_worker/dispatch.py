"""Puts the gate's ruling on a call into effect."""

import dataclasses

from orgaq._flow.calls import ask, precedent_key
from orgaq._flow.runs import conclude, end_run
from orgaq._records import Call, Precedents, Run
from orgaq._store import Transition
from orgaq._tool import Tool
from orgaq.events import CallFinished
from orgaq.gates import Ask
from orgaq_worker.answers import read_answer
from orgaq_worker.gating import Asked, Cleared, Refused, Ruling
from orgaq_worker.scope import Scope

#: The last part of the id of an answer given as plain text, which is an action but not a call.
PLAIN_ANSWER = "answer"
_IN_DOUBT = Ask("The same write was interrupted earlier in this step, and may already have taken effect.")


def enact(tx: Transition, scope: Scope, run: Run, call: Call, ruling: Ruling) -> None:
    """Afterwards the call has a result, waits for a person, or is held for `advance` to start."""
    if isinstance(ruling, Refused):
        words = f"Denied by policy: {ruling.reason}" if ruling.outcome == "denied" else ruling.reason
        conclude(tx, run, call, ruling.outcome, words, cause=ruling.reason if ruling.outcome == "denied" else None)
        return
    call.tool, call.arguments = ruling.action.name, ruling.action.arguments
    final = _by_precedent(tx, run, call, ruling)
    match final:
        case Asked(action, question):
            tx.drop_job(call.id)
            details = {"queue": question.queue, "deadline": question.deadline, "accepts": action.parameters}
            ask(tx, run, call, "approval", str(question.reason), **details)
        case Cleared(tool=Tool() as tool):
            _clear(scope, run, call, tool)
        case Cleared():
            _answer(tx, scope, run, call)


def _by_precedent(tx: Transition, run: Run, call: Call, ruling: Cleared | Asked) -> Cleared | Asked | None:
    """None when an earlier call decides this one's result."""
    if (precedents := tx.find(Precedents)) is None:
        return ruling
    if refusal := precedents.denied.get(precedent_key(None, call.tool, call.arguments)):
        conclude(tx, run, call, "denied", refusal)
        return None
    key = precedent_key(run.step_id, call.tool, call.arguments)
    if key in precedents.done:
        earlier = tx.store.journal.entry(tx.task_id, precedents.done[key]).event
        assert isinstance(earlier, CallFinished)
        conclude(tx, run, call, "reused", earlier.result)
        return None
    if key in precedents.doubtful and not call.approved:
        question = (
            dataclasses.replace(ruling.question, reason=_IN_DOUBT.reason) if isinstance(ruling, Asked) else _IN_DOUBT
        )
        return Asked(ruling.action, question)
    return ruling


def _clear(scope: Scope, run: Run, call: Call, tool: Tool) -> None:
    call.cleared, call.effect = True, tool.effect
    call.pool = "agents" if tool.isolation == "thread" else "tools"
    call.timeout = tool.timeout or scope.config.tool_timeout
    call.project, call.context = scope.spec.project, scope.spec.context
    if call.recovery is None:
        call.recovery = scope.config.default_recovery if tool.recovery is None else tool.recovery
    run.calls[call.id] = "held"


def _answer(tx: Transition, scope: Scope, run: Run, call: Call) -> None:
    del run.calls[call.id]
    tx.drop_job(call.id)
    tx.remove(call)
    end_run(tx, run, "completed", output=read_answer(scope, call.arguments["text"]))
