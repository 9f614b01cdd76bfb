"""orgaq on one machine: the embedded server and the processes around it."""
