"""Stands in for a model. The writer has three drafts; the editor really checks their figures against the notes."""

import re

from orgaq.testing import Reply, Request, call

STORY = (
    "The Canal Street pool will reopen next June, after Millbrook council voted 7 to 2 to spend {cost} million pounds "
    "on repairs."
)
MORE = " It has been shut since 2021. Children under 12 will swim free."


def script(request: Request) -> Reply:
    if not request.results:
        return Reply(calls=[call("read_notes")])
    return (
        edit(request.prompt, notes=request.results[0]) if "submit_verdict" in request.tools else write(request.prompt)
    )


def write(prompt: str) -> Reply:
    """The first draft has the wrong cost. Whatever a person asks for, the answer is a shorter story."""
    if "feedback" not in prompt:
        return Reply(STORY.format(cost="4.1") + MORE)
    return Reply(STORY.format(cost="1.4") + (MORE if "Not in the notes" in prompt else ""))


def edit(prompt: str, notes: str) -> Reply:
    draft = re.findall(r"(?s)<answer-\w+>(.*)</answer", prompt)[0]
    wrong = figures(draft) - figures(notes)
    scores = {"accuracy": 1 - len(wrong) / len(figures(draft)), "brevity": min(60 / len(draft.split()), 1)}
    feedback = f"Not in the notes: {', '.join(sorted(wrong))}." if wrong else "The figures match the notes."
    return Reply(calls=[call("submit_verdict", scores=scores, feedback=feedback)])


def figures(text: str) -> set[str]:
    return set(re.findall(r"\d+(?:\.\d+)?", text))
