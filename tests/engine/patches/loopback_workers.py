"""The engine's zmq server with one worker, on the loopback interface: PORT LOG.

The worker notes in LOG each table that it reads from a job's copy.
"""

import sys
from pathlib import Path

from openquake.baselib import workerpool, zeromq

from oq_nonergodic.engine.gsim import cache


def on_loopback(stock):
    """Wrap `Socket.__init__`. The engine would listen on every interface."""
    return lambda socket, url, *rest, **keywords: stock(
        socket, url.replace("0.0.0.0", "127.0.0.1"), *rest, **keywords
    )


def note_reads(log):
    fetch = cache._fetch

    def noted(file):
        with Path(log).open("a") as lines:
            print(file.name, file=lines)
        return fetch(file)

    cache._fetch = noted


if __name__ == "__mp_main__":  # the worker
    note_reads(sys.argv[2])
elif __name__ == "__main__":
    zeromq.Socket.__init__ = on_loopback(zeromq.Socket.__init__)
    workerpool.WorkerPool(int(sys.argv[1]), 1).start()
