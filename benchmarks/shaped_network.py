"""A lab in three network namespaces, with a kernel bottleneck that abrlab is not told about. It needs root.

    server ── router ──(tbf, or an htb class for each phone)── phones

The namespaces have no names and no way out, and go when this process does.
"""

import json
import os
import queue
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager

from abrlab.testbed.engines.packet.linux import die_with_parent
from abrlab.testbed.engines.packet.network import DEVICE, Namespace

SERVER, PORT = "10.9.0.2", 8000
ORIGIN = f"http://{SERVER}:{PORT}"
PHONES = [f"10.9.1.{number}" for number in range(11, 19)]
GOODPUT_SHARE = 1448 / 1514
"""Of what the shaper counts: TCP's payload, in an Ethernet frame."""
QUEUE_BYTES = 150_000
BURST_BYTES = 4 * 1514


class Lab:
    """`stack` takes it down. `round_trip_s` is added to the way back, since not every kernel has netem."""

    def __init__(self, stack, rate_bps, round_trip_s=0.0, congestion_control="cubic"):
        self.server, self.router, self.phones = (Namespace(stack) for _ in range(3))
        self._join(self.server, "wan", [SERVER], "10.9.0.1")
        self._join(self.phones, "lan", PHONES, "10.9.1.1")
        self.router.set_sysctl("ipv4/ip_forward", 1)
        run(self.server, "ip", f"route add default via 10.9.0.1 congctl {congestion_control}")
        run(self.phones, "ip", f"route add default {f'dev {DEVICE}' if round_trip_s else 'via 10.9.1.1'}")
        if round_trip_s:
            stack.enter_context(delaying(self.phones.tun, self.server.tun, round_trip_s))
        self.share(rate_bps)

    def _join(self, end, port, addresses, gateway):
        place = f"/proc/{os.getpid()}/fd/{end.descriptor}"
        run(
            self.router,
            "ip",
            f"link add name {port} type veth peer name eth0 netns {place}",
            f"addr add {gateway}/24 dev {port}",
            f"link set {port} up",
        )
        for device in ("all", "eth0", DEVICE):
            end.set_sysctl(f"ipv4/conf/{device}/rp_filter", 0)
        run(
            end,
            "ip",
            *(f"addr add {address}/24 dev eth0" for address in addresses),
            "link set eth0 gso_max_segs 1 up",  # Or many frames would cross as one.
            "link set lo up",
            f"link set {DEVICE} up",
        )

    def share(self, rate_bps):
        """One bottleneck for all phones."""
        shape = f"rate {rate_bps:.0f} burst {burst_bytes(rate_bps)} limit {QUEUE_BYTES}"
        run(self.router, "tc", f"qdisc replace dev lan root handle 1: tbf {shape}")

    def separate(self, rates_bps):
        """A bottleneck for each phone, in place of the shared one."""
        lines = ["qdisc replace dev lan root handle 2: htb"]
        for number, (address, rate_bps) in enumerate(zip(PHONES, rates_bps, strict=False), 1):
            burst = burst_bytes(rate_bps)
            shape = f"rate {rate_bps:.0f} burst {burst} cburst {burst} quantum 1514"
            lines.append(f"class add dev lan parent 2: classid 2:{number} htb {shape}")
            lines.append(
                f"filter add dev lan parent 2: protocol ip u32 match ip dst {address} flowid 2:{number}"
            )
        run(self.router, "tc", *lines)

    def queue(self):
        """tc's `backlog` in bytes, `drops` and more."""
        return json.loads(run(self.router, "tc -s -j", "qdisc show dev lan root"))[0]

    def socket_for(self, phone=0):
        end = self.phones.call(socket.socket)
        end.bind((PHONES[phone], 0))
        return end

    @contextmanager
    def serving(self, scenario, *arguments):
        """`abrlab serve` on every address of the server. It is ended as by Ctrl-C."""
        command = [sys.executable, "-m", "abrlab", "serve", scenario, "--host", "0.0.0.0", *arguments]
        log = scenario.with_suffix(".log")
        with log.open("w") as said, self.server.entered():
            process = subprocess.Popen(command, stdout=said, stderr=said, preexec_fn=die_with_parent)
        with process:
            try:
                while "Ctrl-C" not in log.read_text():
                    if process.poll() is not None:
                        raise RuntimeError(log.read_text())
                    time.sleep(0.05)
                yield log
            finally:
                process.send_signal(signal.SIGINT)
        if process.returncode:
            raise RuntimeError(log.read_text())


@contextmanager
def lab(*arguments, **options):
    with ExitStack() as stack:
        yield Lab(stack, *arguments, **options)


def burst_bytes(rate_bps):
    """At least 2 ms of it, or a late timer would cost a fast shaper some of its rate."""
    return max(BURST_BYTES, round(rate_bps / 8 * 0.002))


def run(namespace, program, *lines):
    command, script = [*program.split(), "-batch", "-"], "\n".join(lines) + "\n"
    return namespace.call(lambda: subprocess.check_output(command, input=script, text=True))


@contextmanager
def delaying(source, target, delay_s):
    """Carry packets from one TUN device to another, late."""
    held, ended = queue.SimpleQueue(), threading.Event()

    def take():
        while not ended.is_set():
            if select.select([source], [], [], 0.1)[0]:
                held.put((time.monotonic() + delay_s, os.read(source, 2048)))
        held.put((0.0, b""))

    def give():
        for due, packet in iter(held.get, (0.0, b"")):
            if (left_s := due - time.monotonic()) > 0:
                time.sleep(left_s)
            os.write(target, packet)

    threads = [threading.Thread(target=work) for work in (take, give)]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        ended.set()
        for thread in threads:
            thread.join()
