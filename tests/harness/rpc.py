"""A JSON-RPC client for SPDK's Unix socket."""

import json
import socket

from .wait import TIMEOUT


class RpcError(Exception):
    """The target answered with an error."""

    def __init__(self, method, error):
        self.code, self.message = error["code"], error["message"]
        super().__init__(f"{method}: {self.message} ({self.code})")


class Rpc:
    """`rpc("method", key=value)` returns the result or raises `RpcError`.

    Each call has its own connection, so threads may share a client.
    """

    def __init__(self, path):
        self.path = path

    def __call__(self, method, /, **params):
        request = {"jsonrpc": "2.0", "id": 1, "method": method}
        if params:
            request["params"] = params
        with socket.socket(socket.AF_UNIX) as link:
            link.settimeout(TIMEOUT)
            link.connect(str(self.path))
            link.sendall(json.dumps(request, default=str).encode())
            with link.makefile("rb") as lines:
                line = lines.readline()
        if not line:
            raise ConnectionError(f"{method}: the target hung up without an answer")
        answer = json.loads(line)
        if "error" in answer:
            raise RpcError(method, answer["error"])
        return answer["result"]
