"""A run's figures, and the files from which to find out why it failed."""

import json
from collections import Counter
from dataclasses import asdict

from tests.chaos.workload import WRITES


def summary(evidence):
    cases, kinds = evidence.cases, Counter(blow.kind for blow in evidence.blows)
    completed = sum(case.result is not None and case.result.status == "completed" for case in cases)
    unknown = {e.event.escalation_id for e in evidence.entries("EscalationOpened") if e.event.kind == "outcome_unknown"}
    answers = Counter(
        entry.event.answer.choice
        for entry in evidence.entries("EscalationClosed")
        if entry.event.escalation_id in unknown
    )
    writes = [entry["name"] for entry in evidence.ledger if entry["tool"] in WRITES]
    others = [entry["name"] for entry in evidence.ledger if entry["tool"] not in WRITES]
    requests = sum(map(len, evidence.asked.values()))
    return [
        f"tasks: {len(cases)}, of which {completed} completed",
        f"faults: {kinds.total()}",
        *(f"  {kind}: {count}" for kind, count in sorted(kinds.items())),
        f"jobs interrupted: {len(evidence.entries('JobInterrupted'))}",
        f"outcome_unknown: {len(unknown)} ({answers['resolve']} resolved from the ledger, "
        f"{answers['retry']} retried, {answers['settled']} settled by their own worker)",
        f"writes: {len(set(writes))}, with {len(writes)} ledger entries",
        f"idempotent calls: {len(set(others))}, with {len(others)} ledger entries",
        f"model requests: {requests}, for {len(evidence.entries('ReasoningComplete'))} stored replies",
    ]


def save(evidence, log, folder):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "processes.log").write_text(log)
    tables = {
        "faults": map(asdict, evidence.blows),
        "holds": map(asdict, evidence.holds),
        "ledger": evidence.ledger,
        "requests": (
            {"prompt": prompt, "iteration": iteration, **asdict(request)}
            for (prompt, iteration), requests in evidence.asked.items()
            for request in requests
        ),
        "journals": (
            {"goal": case.goal, "task_id": case.task.id, **entry.model_dump(mode="json", exclude_none=True)}
            for case in evidence.cases
            for entry in case.journal
        ),
    }
    for name, rows in tables.items():
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
