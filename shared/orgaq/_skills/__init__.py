"""Agent Skills: reading their folders, and choosing among them."""
