"""A local paper's writer and editor. Both can read the reporter's notes."""

from pathlib import Path

from orgaq import App

app = App()
app.agent("writer", instructions="You write for a local paper, from the reporter's notes alone. Give only the story.")
app.agent("editor", instructions="You edit a local paper. Check every figure against the reporter's notes.")


@app.tool(effect="read")
def read_notes() -> str:
    """The reporter's notes."""
    return Path(__file__).with_name("notes.txt").read_text(encoding="utf-8")
