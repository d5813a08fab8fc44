"""The packet engine: players and server use the kernel's TCP, and the access point queues their IP packets.

The server and the clients run in separate network namespaces, each with one TUN device. abrlab reads the
packets from those devices, passes them through the emulated access point, and writes them to the other side.

- `engine`: the engine, its players, and the checks of what it needs.
- `network`: the namespaces, and the forwarding of packets between them.
- `shell`: `abrlab shell`, which runs a user's own program as one more client.
- `linux`: the system calls, and the launcher that starts a process in a namespace.
- `tc`: `abrlab tc`, which prints commands that set up the same links on a real router.

The addresses below come from the block that RFC 2544 reserves for benchmarks. They exist only inside a run's
own namespaces, so every run can use the same ones.
"""

import os
import sys
from ipaddress import IPv4Address, IPv4Network

CELL = IPv4Network("198.18.0.0/15")
SERVER = IPv4Address("198.18.0.1")
SERVER_PORT = 8000
PROGRAM = IPv4Address("198.18.0.2")
"""The program that `abrlab shell` runs."""
PLAYERS = IPv4Network("198.19.0.0/18")
"""Each emulated player gets one of these addresses."""
BROWSERS = IPv4Network("198.19.64.0/24")


def launcher_command(namespace_descriptor: int, role: str) -> list[str]:
    """The command that starts the launcher in `linux`, whose docstring explains the roles."""
    # -P: a file such as random.py in the user's folder must not shadow a module.
    return [
        sys.executable,
        "-P",
        "-m",
        f"{__name__}.linux",
        str(namespace_descriptor),
        str(os.getpid()),
        role,
    ]
