from orgaq import App, Model

app = App()
app.agent("default")
app.agent("impatient", model=Model("openai:impatient", timeout=1))
