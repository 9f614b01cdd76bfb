"""What orgaq tells a monitoring system: counters and spans. Neither holds a prompt, an argument or a result."""
