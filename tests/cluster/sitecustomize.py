"""Every Python on a test machine loads this. It logs each host that is looked up or connected to.

Ray's queries of cloud metadata are Python code. strace would see more, but slows Ray down too much.
"""

import sys


def log_host(event, arguments):
    if event == "socket.getaddrinfo":
        host = arguments[0]
    elif event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    with open("/run/machine/hosts.log", "a") as log:  # noqa: PTH123
        print(host or "localhost", file=log)


sys.addaudithook(log_host)
