"""A job's command: python -I -S client.py PLAN JOB [ARGUMENTS].

It hands a short job to the study's server (`server.py`), and otherwise becomes `jobs.py`. It
imports nothing of dpme, since that would take longer than most runs.
"""

import json
import os
import socket
import sys
from contextlib import suppress

ADDRESS_VARIABLE = "DPME_SERVER"


def _served(arguments: list[str]) -> int | None:
    """The job's exit code, or None if no server ran it. The server's libraries have one thread."""
    job, address = arguments[1], os.environ.get(ADDRESS_VARIABLE)
    if address and (job in ("compile", "generate") or (job, arguments[-1]) == ("solve", "1")):
        with suppress(OSError, ValueError), socket.socket(socket.AF_UNIX) as server:
            server.connect(address)
            server.sendall(json.dumps([os.getpid(), arguments]).encode() + b"\n")
            return int(server.recv(16))
    return None


if __name__ == "__main__":
    try:
        if (code := _served(sys.argv[1:])) is not None:
            sys.exit(code)
        os.execv(sys.executable, [sys.executable, "-m", "dpme.study.jobs", *sys.argv[1:]])
    except KeyboardInterrupt:
        sys.exit(130)
