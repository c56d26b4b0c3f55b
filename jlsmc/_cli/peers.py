"""The connections over which the processes of a run compare their versions and jobs, and end together.

JAX's own coordinator compares nothing, notices a lost process after minutes, and then aborts with a stack
trace. So each process first connects to process 0 on the coordinator's port, before JAX takes that port
over, and keeps the connection. A message is a line of JSON, and a connection that closes is a lost process.
"""

import contextlib
import json
import socket
import time
from collections.abc import Mapping
from typing import Any

from .._errors import JobError

WAIT_SECONDS = 300
# How long a connection may take to open, or to say who it is.
_GREETING_SECONDS = 10
_MESSAGE_BYTES = 2**16
# A host that fails closes nothing. These probes give it up after 10 + 4 x 5 seconds of silence.
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 4}

Message = dict[str, Any]


class Peer:
    """The connection to another process."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        self.connection = connection
        self._lines = connection.makefile("rb")

    def send(self, **message: Any) -> None:
        """A failure shows when the connection is read."""
        with contextlib.suppress(OSError):
            self.connection.sendall(json.dumps(message).encode() + b"\n")

    def receive(self, seconds: float | None = None) -> Message | None:
        """The next message; None if the connection is lost, stays silent or is another program's."""
        try:
            self.connection.settimeout(seconds)
            message = json.loads(self._lines.readline(_MESSAGE_BYTES))
        except (OSError, ValueError):
            return None
        return message if isinstance(message, dict) else None

    def close(self) -> None:
        self._lines.close()
        self.connection.close()


def gather(address: tuple[str, int], processes: int, versions: Mapping[str, str]) -> dict[int, Peer]:
    """In process 0: wait for the others, and refuse them all unless they agree with this one."""
    peers: dict[int, Peer] = {}
    greeted: list[Peer] = []
    problems = []
    deadline = time.monotonic() + WAIT_SECONDS
    with _listener(address) as listener:
        while len(greeted) < processes - 1:
            listener.settimeout(max(deadline - time.monotonic(), 1e-3))
            try:
                peer = Peer(listener.accept()[0])
            except TimeoutError:
                break
            hello = peer.receive(_GREETING_SECONDS) or {}
            if not (
                isinstance(number := hello.get("process"), int) and isinstance(hello.get("versions"), dict)
            ):
                peer.close()
                continue
            greeted.append(peer)
            problems += [
                f"--coordinator: process {number} has {name} {hello['versions'].get(name)}, and process 0 "
                f"has {version}; install the same on every host"
                for name, version in versions.items()
                if hello["versions"].get(name) != version
            ]
            if peers.setdefault(number, peer) is not peer:
                problems.append(f"--process-id: {number} is given to two processes")
            if (count := hello.get("processes")) != processes:
                problems.append(f"--processes: process {number} was given {count}, and process 0 {processes}")
                break
    absent = ", ".join(str(k) for k in range(1, processes) if k not in peers)
    late = f"process {absent} did not join within {WAIT_SECONDS} seconds" if absent else None
    for peer in greeted:
        peer.send(refusal=problems[0] if problems else None, failure=late)
    _raise(problems[0] if problems else None, late)
    return peers


def greet(address: tuple[str, int], process: int, processes: int, versions: Mapping[str, str]) -> Peer:
    """In any other process: connect to process 0, and wait until it has admitted everyone."""
    deadline = time.monotonic() + WAIT_SECONDS
    where = f"{address[0]}:{address[1]}"
    while True:
        try:
            peer = Peer(socket.create_connection(address, _GREETING_SECONDS))
            break
        except OSError as error:
            if time.monotonic() > deadline:
                raise OSError(
                    f"process 0 was not at {where} within {WAIT_SECONDS} seconds: {error}"
                ) from None
            time.sleep(0.2)
    peer.send(process=process, processes=processes, versions=dict(versions))
    if (answer := peer.receive(WAIT_SECONDS + _GREETING_SECONDS)) is None:
        raise OSError(f"process 0 was lost, or {where} is another program or an older jlsmc")
    _raise(answer.get("refusal"), answer.get("failure"))
    return peer


def _raise(refusal: str | None, failure: str | None) -> None:
    if refusal:
        raise JobError(refusal)
    if failure:
        raise OSError(failure)


def _listener(address: tuple[str, int]) -> socket.socket:
    """An empty host stands for every interface."""
    both = not address[0] and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if both or ":" in address[0] else socket.AF_INET
    try:
        return socket.create_server(address, family=family, dualstack_ipv6=both)
    except OSError as error:
        raise JobError(f"--coordinator: cannot listen on port {address[1]}: {error.strerror}") from None
