"""What the tools really did, in a file that Redis knows nothing of."""

import hashlib
import json
import os
import time


def digest(*parts):
    return hashlib.sha256("|".join(parts).encode()).hexdigest()[:12]


def append(folder, **entry):
    """One system call, so a kill leaves the whole line or none of it."""
    line = json.dumps({**entry, "pid": os.getpid(), "at": time.time()}) + "\n"
    with (folder / "ledger").open("ab", buffering=0) as file:
        file.write(line.encode())


def read(folder):
    path = folder / "ledger"
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []
