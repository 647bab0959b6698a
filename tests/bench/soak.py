#!/usr/bin/env python3
"""Runs three nodes with 2,000 checks under random faults and outages. It fails unless the notifications match the
outages, and prints memory, open files and disk usage over time. It needs nginx and openssl.

usage: soak.py QU [MINUTES [SEED]]

QU is the binary to measure. Use target/dist/qu, from `cargo build --profile dist`.
"""

import collections
import functools
import http.server
import json
import os
import random
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from failover import wait_until
from harness import LoadedCluster, Nginx, mebibytes

CHECKS, GROUPS, INTERVAL = 2000, 100, 10
# One node is never restarted, so that a leak would show.
NEVER_RESTARTED = 0


class Receiver:
    """Records notifications like a webhook receiver that drops any message whose id it has already seen."""

    def __init__(self) -> None:
        self.ids: set[str] = set()
        self.repeats = 0
        self.notified: dict[str, list[str]] = collections.defaultdict(list)

    def receive(self, message_id: str, body: bytes) -> None:
        if message_id in self.ids:
            self.repeats += 1
            return
        self.ids.add(message_id)
        data = json.loads(body)["data"]
        self.notified[data["check"]].append(data["state"])

    def has_received(self, group: int, outages: int, is_over: bool) -> bool:
        return all(len(self.notified[f"c{at}"]) >= outages * 2 - (not is_over) for at in range(group, CHECKS, GROUPS))


@contextmanager
def webhook_receiver(cluster: LoadedCluster) -> Iterator[Receiver]:
    receiver = Receiver()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            body = self.rfile.read(int(self.headers["Content-Length"]))
            if len(body) == int(self.headers["Content-Length"]):
                receiver.receive(self.headers["webhook-id"], body)
            self.send_response_only(204)
            self.end_headers()

    with http.server.HTTPServer((cluster.nginx.ip, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://{cluster.nginx.ip}:{server.server_port}/"
        cluster.run_cli(0, f"alert add webhook pager --default --url {url}").check_returncode()
        yield receiver
        server.shutdown()


def inject_fault(cluster: LoadedCluster, rng: random.Random) -> str:
    """Injects one random fault, and waits until the cluster has recovered. Returns the fault's name."""
    fault, host = rng.choice(["kill", "stop", "wipe", "pause", "stepdown"]), rng.randrange(3)
    process = cluster.processes[host]
    if fault == "stepdown":
        cluster.run_cli(host, "cluster stepdown")
    elif fault == "pause" or host == NEVER_RESTARTED:
        fault = "pause"
        process.send_signal(signal.SIGSTOP)
        time.sleep(rng.uniform(1, 15))
        process.send_signal(signal.SIGCONT)
    else:
        process.send_signal(signal.SIGTERM if fault == "stop" else signal.SIGKILL)
        process.wait()
        if fault == "wipe":
            shutil.rmtree(Path(cluster.home.name) / str(host))
        time.sleep(rng.uniform(0, 15))
        cluster.start(host)
    wait_until(lambda: all(cluster.leader(it) for it in range(3)), pause=0.2)
    return fault


def resource_usage(cluster: LoadedCluster) -> str:
    daemon, directory = cluster.processes[NEVER_RESTARTED], Path(cluster.home.name) / str(NEVER_RESTARTED)
    disk = sum(file.stat().st_size for file in directory.glob("*.db*")) / 2**20
    files = len(os.listdir(f"/proc/{daemon.pid}/fd"))
    return f"{mebibytes(daemon, 'VmRSS'):.1f} MiB, {files} files, {disk:.1f} MiB on disk"


def soak(binary: str, minutes: float, rng: random.Random) -> None:
    outages: collections.Counter[int] = collections.Counter()
    faults: collections.Counter[str] = collections.Counter()
    with Nginx() as nginx, LoadedCluster(binary, nginx) as cluster:
        targets = [f"{nginx.url('http', at)}/flaky/{at % GROUPS}/{at}" for at in range(CHECKS)]
        cluster.load(targets, f"interval: {INTERVAL}s")
        cluster.await_count("up", CHECKS)
        with webhook_receiver(cluster) as receiver:
            started = time.monotonic()
            while (elapsed := (time.monotonic() - started) / 60) < minutes:
                group = rng.randrange(GROUPS)
                outages[group] += 1
                for failing in (True, False):
                    nginx.fail(failing, group)
                    time.sleep(rng.uniform(0, INTERVAL))
                    faults[inject_fault(cluster, rng)] += 1
                    has_arrived = functools.partial(receiver.has_received, group, outages[group], is_over=not failing)
                    wait_until(has_arrived, pause=0.2, timeout=120)
                nginx.hits(0, 0)
                print(f"minute {elapsed:4.1f}: {resource_usage(cluster)}", flush=True)
            time.sleep(3 * INTERVAL)
        wrong = [at for at in range(CHECKS) if receiver.notified[f"c{at}"] != ["down", "up"] * outages[at % GROUPS]]
        print(f"{outages.total()} outages of {CHECKS // GROUPS} checks each, and the faults {dict(faults)}")
        print(f"{len(receiver.ids)} messages, {receiver.repeats} repeated with the same id")
        print(f"{len(wrong)} checks with wrong notifications")
        sys.exit(f"such as c{wrong[0]}: {receiver.notified[f'c{wrong[0]}']}" if wrong else 0)


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 4:
        sys.exit(__doc__)
    qu, length, seed = sys.argv[1:] + ["30", "1"][len(sys.argv) - 2 :]
    soak(os.path.abspath(qu), float(length), random.Random(seed))
