"""The coordinator process. Private: applications import `orgaq`."""
