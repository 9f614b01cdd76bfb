"""The worker process. Private: applications import `orgaq`."""
