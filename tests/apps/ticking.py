from orgaq import App

app = App()
app.schedule("pulse", "* * * * * *", "Take the pulse", decompose=False, timezone="Asia/Kolkata")
