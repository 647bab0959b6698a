#!/usr/bin/env python3
"""Measures the operator with three daemons, three operators and a real API server, and kubectl's share of the time.

usage: resources.py QU

QU is the binary to measure. Use target/dist/qu, from `cargo build --profile dist`.
"""

import contextlib
import itertools
import json
import os
import re
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from failover import Qu, wait_until
from harness import mebibytes

TESTS = Path(__file__).resolve().parent.parent
IDLE_SECONDS = 60


def kubectl(line: str, text: str = "") -> str:
    return subprocess.run(["kubectl", *line.split()], input=text, text=True, capture_output=True, check=True).stdout


def accept_forever(listener: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while True:
            listener.accept()[0].close()


class Checks:
    """Applies checks, and notes when a watch first shows each as Up."""

    def __init__(self) -> None:
        listener = socket.create_server(("127.0.0.1", 0), backlog=4096)
        self.target = f"127.0.0.1:{listener.getsockname()[1]}"
        self.listener = listener
        self.up_at: dict[str, float] = {}
        self.down: set[str] = set()
        watch = ["kubectl", "get", "uptimechecks", "--watch", "--no-headers"]
        self.watch = subprocess.Popen(watch, stdout=subprocess.PIPE, text=True)
        threading.Thread(target=accept_forever, args=(listener,), daemon=True).start()
        threading.Thread(target=self.follow, daemon=True).start()

    def follow(self) -> None:
        for row in self.watch.stdout or []:
            if "Up" in row.split():
                self.up_at.setdefault(row.split()[0], time.monotonic())
            if "Down" in row.split():
                self.down.add(row.split()[0])

    def apply(self, names: list[str], interval: str) -> tuple[float, float]:
        """Seconds from the start of `kubectl apply` until it ends, and until the last check is Up."""
        kind = {"apiVersion": "quptime.io/v1alpha1", "kind": "UptimeCheck"}
        spec = {"type": "tcp", "target": self.target, "interval": interval}
        manifests = "\n".join(json.dumps({**kind, "metadata": {"name": name}, "spec": spec}) for name in names)
        started = time.monotonic()
        # With its own validation, kubectl is up to twice as slow. The server still applies its rules.
        kubectl("apply --server-side --validate=false -f -", manifests)
        applied = time.monotonic()
        while not all(name in self.up_at for name in names):
            if time.monotonic() - applied > 300:
                sys.exit("the checks did not come up")
            time.sleep(0.1)
        return applied - started, max(self.up_at[name] for name in names) - started


def writes() -> int:
    counters = re.findall(r"^apiserver_request_total\{(.*)\} (\d+)$", kubectl("get --raw /metrics"), re.MULTILINE)
    ours = re.compile(r'group="(quptime\.io|events\.k8s\.io)".*verb="(APPLY|PATCH|POST|PUT|DELETE)"')
    return sum(int(count) for labels, count in counters if ours.search(labels))


def measure_idle(what: str) -> None:
    """Waits until the queue of statuses has drained, and then counts the writes of a minute."""
    started, before = time.monotonic(), -1
    while before != (before := writes()):
        if time.monotonic() - started > 600:
            sys.exit("the writes do not end")
        time.sleep(5)
    drained = time.monotonic() - started
    time.sleep(IDLE_SECONDS)
    print(f"{what}: quiet after {drained:.0f} s more and {before} writes in all, then {writes() - before} in a minute")


def measure_outage(checks: Checks, count: int) -> None:
    """Fails every check at once, and counts the writes until every status says so, and for a while after that."""
    checks.listener.shutdown(socket.SHUT_RDWR)
    started = time.monotonic()
    samples = [(started, writes())]
    while len(checks.down) < count:
        if time.monotonic() - started > 600:
            sys.exit(f"only {len(checks.down)} checks went down")
        time.sleep(10)
        samples.append((time.monotonic(), writes()))
    peak = max((after - before) / (end - start) for (start, before), (end, after) in itertools.pairwise(samples))
    seconds, total = samples[-1][0] - started, samples[-1][1] - samples[0][1]
    print(f"{count} checks fail at once: all Down after {seconds:.0f} s, {total} writes, at most {peak:.0f} a second")
    measure_idle("during the outage")


def measure(binary: str) -> None:
    kubectl(f"apply -f {TESTS.parent / 'crds'}")
    kubectl("wait --for condition=Established crd --all")
    system, checks = Qu(binary), Checks()
    with system as cluster:
        cluster.processes[6] = checks.watch  # type: ignore[assignment]
        for host in range(3):
            operator = [binary, "operator", "--discovery", "--diagnosis"]
            cluster.spawn(3 + host, operator, {**os.environ, **system.env(host)})
        checks.apply(["warm-up"], "1h")
        times = [checks.apply([f"single-{number}"], "1h")[1] for number in range(20)]
        print(f"one check, interval 1h: Up after median {statistics.median(times):.2f} s, worst {max(times):.2f} s")
        for count in (1000, 5000):
            kubectl("delete --raw /apis/quptime.io/v1alpha1/namespaces/default/uptimechecks")
            wait_until(lambda: b"default/" not in system.run_cli(0, "check list").stdout, pause=0.5)
            applied, up = checks.apply([f"of-{count}-{number}" for number in range(count)], "30s")
            print(f"{count} checks: kubectl took {applied:.1f} s, and all were Up after {up:.1f} s")
        measure_idle("with all up")
        measure_outage(checks, 5000)
        print("peak MiB of the daemons:", [round(mebibytes(cluster.processes[host])) for host in range(3)])
        print("peak MiB of the operators:", [round(mebibytes(cluster.processes[3 + host])) for host in range(3)])


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as home:
        os.environ.update(LOCAL_K8S_STATE=f"{home}/state", KUBECONFIG=f"{home}/state/kubeconfig")
        subprocess.run([TESTS / "local-k8s/local-k8s", "up", "api"], stdout=subprocess.DEVNULL, check=True)
        try:
            measure(os.path.abspath(sys.argv[1]))
        finally:
            subprocess.run([TESTS / "local-k8s/local-k8s", "down"], check=True)
