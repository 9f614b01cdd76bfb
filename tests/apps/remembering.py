from orgaq import App, KnowledgeConfig

app = App(knowledge=KnowledgeConfig(auto_persist=False))
