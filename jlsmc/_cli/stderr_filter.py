"""A program that passes on a worker's standard error, but for JAX's abort when process 0 is lost.

XLA writes that report from C++ and then aborts, sometimes before Python can say a word, so only another
process can put one line in its place. This file runs as a script, and imports nothing of jlsmc.
"""

import signal
import sys

_ABORT = (b"coordination_service_agent.cc", b"JAX distributed service detected fatal errors")


def main(substitute: str) -> None:
    # A signal to the whole group must not silence the worker. This program ends when the worker does.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    aborting = explained = False
    for line in sys.stdin.buffer:
        own = line.startswith(b"jlsmc: ")
        aborting = aborting or any(mark in line for mark in _ABORT)
        explained = explained or own
        if own or not aborting:
            sys.stderr.buffer.write(line)
            sys.stderr.buffer.flush()
    if aborting and not explained:
        print(substitute, file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1])
