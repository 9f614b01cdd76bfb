"""A writer's story must pass an editor's rubric, and then a person: `python -m examples.newsroom`."""

import sys

from examples.newsroom.scripted import script
from examples.runner import running
from orgaq import Client, Critic, Escalation, Step
from orgaq.events import CriticVerdict, EscalationOpened

GOAL = "Report the council's decision on the pool, in at most 60 words."
EDITOR = Critic(agent="editor", instructions=GOAL, rubric={"accuracy": 3, "brevity": 1}, threshold=0.9)


def review(client: Client, escalation: Escalation) -> None:
    print(f"\nFor your review:\n{escalation.draft}\n")
    if not sys.stdin.isatty():
        print("There is no terminal to ask on, so the example approves it.")
        client.answer(escalation.id, "approve", by="the example")
    elif note := input("Press Enter to publish it, or say what should change: ").strip():
        client.answer(escalation.id, "revise", by="you", note=note)
    else:
        client.answer(escalation.id, "approve", by="you")


with running("examples.newsroom.app:app", script) as client:
    task = client.submit(GOAL, agent="writer", steps=[Step("story", GOAL, critic=[EDITOR, Critic(person=True)])])
    for entry in task.events(follow=True):
        match event := entry.event:
            case CriticVerdict():
                scores = "".join(f", {name} {score:.2f}" for name, score in event.scores.items())
                print(f"{event.reviewer}: {'accepted' if event.approved else 'sent back'}{scores}. {event.feedback}")
            case EscalationOpened(kind="review"):
                try:
                    review(client, client.escalation(event.escalation_id))
                except EOFError:
                    sys.exit("\nNothing was published.")

    result = task.result()
    if result.status != "completed":
        sys.exit(result.error)
    print(f"\nPublished:\n{result.output}")
