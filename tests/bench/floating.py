#!/usr/bin/env python3
"""Measures how long a client of the floating address goes without the status page. It needs root, and uses
network namespaces that have no route out.

usage: floating.py QU

QU is the binary to measure. Use target/dist/qu, from `cargo build --profile dist`.
"""

import http.client
import os
import signal
import statistics
import subprocess
import sys
import time
from pathlib import Path

from failover import ROUNDS, Qu, wait_until

VIP = "192.0.2.50"


def sh(script: str) -> None:
    subprocess.run(["sh", "-ec", script], check=True)


class Floating(Qu):
    """Each voter runs in its own network namespace, connected by a bridge in this process's namespace."""

    def __init__(self, binary: str) -> None:
        super().__init__(binary)
        self.ips = [f"192.0.2.{host + 1}" for host in range(3)]
        sh("ip link add hub type bridge; ip addr add 192.0.2.100/24 dev hub; ip link set hub up")
        for host, ip in enumerate(self.ips):
            self.spawn(3 + host, ["unshare", "--net", "sleep", "infinity"])
            pid = self.processes[3 + host].pid
            wait_until(lambda pid=pid: Path(f"/proc/{pid}/comm").read_text() == "sleep\n")
            sh(f"ip link add to{host} type veth peer name eth0 netns {pid}; ip link set to{host} master hub up")
            sh(f"nsenter -n -t {pid} sh -ec 'ip link set lo up; ip addr add {ip}/24 dev eth0; ip link set eth0 up'")

    def start(self, host: int) -> None:
        own = {"VIP": f"{VIP}/24", "PUBLIC_ADDR": ":9903", "PUBLIC_TITLE": f"served by {host}", "PREEMPT": "false"}
        env = {**self.env(host), **{f"QUPTIME_{name}": value for name, value in own.items()}}
        self.spawn(host, ["nsenter", "-n", "-t", str(self.processes[3 + host].pid), self.binary, "serve"], env)


def server() -> int | None:
    try:
        connection = http.client.HTTPConnection(VIP, 9903, timeout=0.1)
        connection.request("GET", "/")
        return int(connection.getresponse().read().split(b"served by ")[1][:1])
    except OSError:
        return None


def seconds_without_page(cluster: Floating, how: signal.Signals | None) -> float:
    """Sends the master a signal, or cuts it off from the network if `how` is None, and times the outage."""
    master = cluster.settle()
    wait_until(lambda: server() == master)
    started = time.monotonic()
    cluster.processes[master].send_signal(how) if how else sh(f"ip link set to{master} nomaster")
    wait_until(lambda: server() not in (None, master), pause=0.02)
    taken = time.monotonic() - started
    if how:
        cluster.processes[master].wait()
        cluster.start(master)
    sh(f"ip link set to{master} master hub")
    return taken


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    if "HAS_OWN_NETWORK" not in os.environ:
        os.execvpe("unshare", ["unshare", "--net", sys.executable, *sys.argv], {**os.environ, "HAS_OWN_NETWORK": "1"})
    system = Floating(os.path.abspath(sys.argv[1]))
    with system:
        for fault in (None, signal.SIGKILL, signal.SIGTERM):
            times = [seconds_without_page(system, fault) for _ in range(ROUNDS)]
            name = fault.name if fault else "cut off"
            print(f"{name}: median {statistics.median(times):.2f} s, worst {max(times):.2f} s")
