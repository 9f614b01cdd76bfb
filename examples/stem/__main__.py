"""A lead hands each matter to a stem agent, which takes on the skills that it needs: `python -m examples.stem`."""

import sys

from examples.runner import running
from examples.stem.scripted import script

MESSAGE = "Where is order 1042? And I'd like to send back the kettle from order 1038, which leaks."

with running("examples.stem.app:app", script) as client:
    print(f"Customer: {MESSAGE}\n")
    task = client.submit(MESSAGE, agent="support", decompose=False)
    result = task.result(timeout=300)
    if result.status != "completed":
        sys.exit(result.error)

    print(f"Support: {result.output}\n\nLineage:")
    for run in task.lineage():
        indent = "  " * (run.depth + 1)
        print(f"{indent}{run.agent}")
        for skill in run.skills:
            why = skill.reason if skill.score is None else f"score {skill.score:.2f}"
            print(f"{indent}  + {skill.name} ({skill.source}: {why})")
