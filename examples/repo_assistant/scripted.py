"""Stands in for a model. It knows one change, and takes the file and the exception to raise from its request."""

import re
from posixpath import dirname

from orgaq.testing import Reply, Request, call


def script(request: Request) -> Reply:
    shown = re.search(r"^file (\S+)\n<(data-\w+)>\n(.*?)\n</\2>", request.text, re.M | re.S)
    if not shown or "quantity" not in request.prompt:
        return Reply("The scripted model can only add a check of the quantity, to a file that the goal names.")
    path, _, source = shown.groups()
    if not request.results:
        return Reply(calls=[call("recall_knowledge", query="python", scope="conventions", directory=dirname(path))])
    if not (convention := re.search(r"raising `(\w+)`", request.results[0])):
        return Reply(f"No convention says how {path} reports bad input, so I left it alone.")
    if len(request.results) == 1:
        check = f'    if quantity < 1:\n        raise {convention[1]}("quantity must be at least 1")\n'
        changed = re.sub(r"^def .*quantity.*\n", lambda signature: signature[0] + check, source, flags=re.M)
        return Reply(calls=[call("file_write", path=path, content=changed)])
    return Reply(f"{request.results[1]} It raises {convention[1]}, as the conventions of {dirname(path)} say.")
