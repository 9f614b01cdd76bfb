"""The state changes that clients, workers and coordinators have in common. Each works on a `Transition`."""
