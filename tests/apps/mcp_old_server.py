"""A stdio server of the 2024 protocol, written without the SDK, so that it can break the rules.

It lists its tools in pages, prints a banner, has a child process, and does not stop when its input closes.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

OBJECT = {"type": "object"}
PAGES = [
    [
        {"name": "reply", "inputSchema": OBJECT, "outputSchema": "nonsense"},
        {"name": "two words", "inputSchema": OBJECT},
        {"name": "listy", "inputSchema": {"type": "array"}},
        {"inputSchema": OBJECT},
    ],
    [
        {"name": "far", "inputSchema": OBJECT | {"$ref": "file:///nowhere.json"}},
        {"name": "reply", "inputSchema": OBJECT},
        {"name": "pids", "inputSchema": {}},
    ],
]


def answer(method, params):
    if method == "initialize":
        about = {"name": "old", "version": "1"}
        return {"result": {"protocolVersion": "2024-11-05", "capabilities": {"tools": {}}, "serverInfo": about}}
    if method == "tools/list" and not params.get("cursor"):
        return {"result": {"tools": PAGES[0], "nextCursor": "more"}}
    if method == "tools/list":
        added = [{"name": path.stem, "inputSchema": OBJECT} for path in Path().glob("*.tool")]
        return {"result": {"tools": PAGES[1] + added}}
    if method == "tools/call" and params["name"] == "pids":
        return {"result": {"content": [{"type": "text", "text": f"{os.getpid()} {child.pid}"}]}}
    if method == "tools/call":
        return params["arguments"]
    return {"error": {"code": -32601, "message": "Method not found"}}


child = subprocess.Popen(["sleep", "120"])
print("Old server, at your service", flush=True)
for line in sys.stdin:
    if "id" in (request := json.loads(line)):
        reply = answer(request["method"], request.get("params") or {})
        print(json.dumps({"jsonrpc": "2.0", "id": request["id"], **reply}), flush=True)
time.sleep(120)
