"""The chaos driver: real processes under seeded faults. Run `python -m tests.chaos --help`."""
