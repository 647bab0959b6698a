#!/usr/bin/env python3
"""Measures failover with three voters on loopback at default settings, and compares it with etcd.

usage: failover.py QU [failover|pause|distance]...

QU is the binary to measure. Use target/dist/qu, from `cargo build --profile dist`.
"""

import asyncio
import json
import os
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from typing import Any, Self

ROUNDS = int(os.environ.get("ROUNDS", "20"))
ONE_WAY_DELAY = 0.150
DISTANCE_SECONDS = 600


def wait_until(holds: Callable[[], object], pause: float = 0.005, timeout: float = 60) -> None:
    deadline = time.monotonic() + timeout
    while not holds():
        if time.monotonic() > deadline:
            sys.exit("the cluster did not settle")
        time.sleep(pause)


class Cluster:
    """Three processes of one system. Subclasses say how to start a node, query it and write to it."""

    name = ""

    def __init__(self) -> None:
        self.home = tempfile.TemporaryDirectory()
        self.ips = [f"127.{os.getpid() % 200 + 20}.200.{host + 1}" for host in range(3)]
        self.processes: dict[int, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        for host in range(3):
            self.start(host)
        self.settle()
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes.values():
            process.kill()
            process.wait()
        self.home.cleanup()

    def spawn(self, host: int, command: list[str], env: dict[str, str] | None = None) -> None:
        self.processes[host] = subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def settle(self) -> int:
        """Returns the leader, once all agree on it and have had time to see each other."""
        for _ in range(2):
            wait_until(lambda: len({self.leader(host) for host in range(3)} - {None}) == 1 and self.write(2))
            time.sleep(2 + random.random())
        leader = self.leader(0)
        assert leader is not None
        return leader[0]

    def start(self, host: int) -> None:
        raise NotImplementedError

    def leader(self, host: int) -> tuple[int, int] | None:
        """The leader that `host` follows, and the term."""
        raise NotImplementedError

    def write(self, host: int) -> bool:
        raise NotImplementedError


class Qu(Cluster):
    name = "qu"

    def __init__(self, binary: str, port: int = 9901) -> None:
        super().__init__()
        self.binary, self.port = binary, port

    def env(self, host: int) -> dict[str, str]:
        settings = {
            "DIR": f"{self.home.name}/{host}",
            "SOCKET": f"{self.home.name}/{host}.sock",
            "NODE_ID": str(host),
            "BIND_ADDR": self.ips[host],
            "ADVERTISE": f"{self.ips[host]}:{self.port}",
            "JOIN": ",".join(f"{ip}:{self.port}" for ip in self.ips),
            "CLUSTER_SECRET": "a-secret-for-benchmarks",
            "HTTP_ADDR": "off",
        }
        return {f"QUPTIME_{name}": value for name, value in settings.items()}

    def run_cli(self, host: int, line: str) -> subprocess.CompletedProcess[bytes]:
        return subprocess.run([self.binary, *line.split()], env=self.env(host), capture_output=True, check=False)

    def start(self, host: int) -> None:
        self.spawn(host, [self.binary, "serve"], self.env(host))

    def status(self, host: int) -> dict[str, Any]:
        return json.loads(self.run_cli(host, "node list -o json").stdout or "{}")

    def leader(self, host: int) -> tuple[int, int] | None:
        status = self.status(host)
        is_whole = sum(peer["voter"] for peer in status.get("peers", [])) == 3
        return (int(status["master"]), status["term"]) if is_whole and status["master"] else None

    def write(self, host: int) -> bool:
        return self.run_cli(host, f"check add tcp bench {self.ips[0]}:1 --interval 1h").returncode == 0


class Etcd(Cluster):
    name = "etcd"

    def __init__(self) -> None:
        super().__init__()
        self.hosts_by_id: dict[int, int] = {}

    def run_cli(self, host: int, line: str) -> subprocess.CompletedProcess[bytes]:
        command = ["etcdctl", f"--endpoints={self.ips[host]}:2379", "--command-timeout=500ms", *line.split()]
        return subprocess.run(command, capture_output=True, check=False)

    def start(self, host: int) -> None:
        clients, peers = f"http://{self.ips[host]}:2379", f"http://{self.ips[host]}:2380"
        cluster = ",".join(f"{other}=http://{ip}:2380" for other, ip in enumerate(self.ips))
        flags = (
            f"--name {host} --data-dir {self.home.name}/{host} --initial-cluster {cluster} "
            f"--listen-client-urls {clients} --advertise-client-urls {clients} "
            f"--listen-peer-urls {peers} --initial-advertise-peer-urls {peers}"
        )
        self.spawn(host, ["etcd", *flags.split()])

    def leader(self, host: int) -> tuple[int, int] | None:
        for endpoint in json.loads(self.run_cli(host, "endpoint status -w json").stdout or "[]") or []:
            status = endpoint["Status"]
            self.hosts_by_id[status["header"]["member_id"]] = host
            if status.get("leader") in self.hosts_by_id:
                return self.hosts_by_id[status["leader"]], status["raftTerm"]
        return None

    def write(self, host: int) -> bool:
        return self.run_cli(host, "put bench 1").returncode == 0


def seconds_without_writes(cluster: Cluster, how: signal.Signals) -> float:
    """From the signal until a survivor names another leader and then completes a write."""
    leader = cluster.settle()
    survivor, started = (leader + 1) % 3, time.monotonic()
    cluster.processes[leader].send_signal(how)
    wait_until(lambda: (cluster.leader(survivor) or (leader,))[0] != leader)
    wait_until(lambda: cluster.write(survivor))
    taken = time.monotonic() - started
    cluster.processes[leader].wait()
    cluster.start(leader)
    return taken


def failover(binary: str) -> None:
    for system in (Qu(binary), Etcd()):
        with system as cluster:
            for how in (signal.SIGKILL, signal.SIGTERM):
                times = [seconds_without_writes(cluster, how) for _ in range(ROUNDS)]
                print(f"{cluster.name} {how.name}: median {statistics.median(times):.2f} s, worst {max(times):.2f} s")


def pause(binary: str) -> None:
    for system in (Qu(binary), Etcd()):
        with system as cluster:
            elections = 0
            for _ in range(ROUNDS):
                leader = cluster.settle()
                before = cluster.leader(leader)
                cluster.processes[leader].send_signal(signal.SIGSTOP)
                time.sleep(1)
                cluster.processes[leader].send_signal(signal.SIGCONT)
                time.sleep(2)
                elections += cluster.leader(leader) != before
            print(f"{cluster.name}: {elections} of {ROUNDS} pauses of 1 s caused an election")


async def relay(ips: list[str], port: int) -> None:
    """Forwards connections to port 9901, delaying every byte in each direction."""

    async def carry(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        later = asyncio.get_running_loop().call_later
        try:
            while data := await source.read(1 << 16):
                later(ONE_WAY_DELAY, lambda data=data: sink.is_closing() or sink.write(data))
        finally:
            later(ONE_WAY_DELAY, sink.close)

    async def accept(from_caller: asyncio.StreamReader, to_caller: asyncio.StreamWriter) -> None:
        try:
            await asyncio.sleep(ONE_WAY_DELAY * 2)  # TCP's own handshake
            from_node, to_node = await asyncio.open_connection(to_caller.get_extra_info("sockname")[0], 9901)
            await asyncio.gather(carry(from_caller, to_node), carry(from_node, to_caller))
        except OSError:
            to_caller.close()

    await (await asyncio.start_server(accept, ips, port)).serve_forever()


def distance(binary: str) -> None:
    system = Qu(binary, port=9911)
    threading.Thread(target=asyncio.run, args=(relay(system.ips, system.port),), daemon=True).start()
    with system as cluster:
        leader = cluster.settle()
        seen, writes, end = set(), [], time.monotonic() + DISTANCE_SECONDS
        while time.monotonic() < end:
            seen |= {cluster.leader(host) for host in range(3)}
            writes.append(cluster.write(len(writes) % 3))
            time.sleep(1)
        print(f"qu, 300 ms apart for {DISTANCE_SECONDS} s: (master, term) was {seen}, and {leader} at the start")
        print(f"  {sum(writes)} of {len(writes)} writes succeeded")
        print(f"  SIGKILL: {seconds_without_writes(cluster, signal.SIGKILL):.2f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (failover, pause, distance)}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(parts):
        sys.exit(__doc__)
    for part in sys.argv[2:] or parts:
        parts[part](os.path.abspath(sys.argv[1]))
