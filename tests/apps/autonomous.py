from pathlib import Path

from orgaq import App

SKILLS = Path(__file__).with_name("skills")


def make_app(**options):
    app = App(skills_dir=SKILLS, **options)
    for name in ("find_invoice", "remind", "forecast", "wipe"):
        app.tool(lambda name=name: f"{name} ran", name=name, effect="read", parameters={"type": "object"})
    return app


app = make_app()
app.agent("lead", tools=["find_invoice", "forecast"], planning=True, delegates=["stem"])
app.agent("branch", tools=[], skills=[], delegates=["branch"])
