#!/usr/bin/env python3
"""Measures changes and listings with many selectors, a long dependency chain, and a storm. It needs nginx and openssl.

usage: [CHECKS=10000] [SELECTORS=1000] [RUNS=5] scale.py QU [silences|negated|alerts|chain|storm]...

QU is the binary to measure. Use target/dist/qu, from `cargo build --profile dist`.
"""

import json
import os
import statistics
import subprocess
import sys
import threading
import time
import urllib.request
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from failover import wait_until
from harness import LoadedCluster, Nginx, cpu_seconds

CHECKS = int(os.environ.get("CHECKS", "10000"))
SELECTORS = int(os.environ.get("SELECTORS", "1000"))
RUNS = int(os.environ.get("RUNS", "5"))
STORM_INTERVAL = 30

Manifest = dict[str, object]


def manifest(kind: str, name: str, **spec: object) -> Manifest:
    return {"apiVersion": "quptime.io/v1alpha1", "kind": f"Uptime{kind}", "metadata": {"name": name}, "spec": spec}


def check(qu: LoadedCluster, number: int, **spec: object) -> Manifest:
    """Every check has the label `env=prod`, and shares its `team` with a few others."""
    target = f"{qu.nginx.url('http', number)}/flaky/0/{number}"
    labels = {"env": "prod", "team": f"t{number % (2 * SELECTORS)}"}
    return manifest("Check", f"c{number}", **{"type": "http", "target": target, "labels": labels, **spec})


def idle_checks(qu: LoadedCluster) -> list[Manifest]:
    return [check(qu, number, interval="24h") for number in range(CHECKS)]


def apply(qu: LoadedCluster, manifests: list[Manifest]) -> None:
    file = Path(qu.home.name) / "manifests.yaml"
    file.write_text("\n---\n".join(map(json.dumps, manifests)))
    run(qu, f"apply -f {file}")


def run(qu: LoadedCluster, line: str) -> None:
    answer = qu.run_cli(0, line)
    if answer.returncode != 0:
        print(f"  `qu {line}` failed: {answer.stderr.decode().strip()}", flush=True)


def term(qu: LoadedCluster) -> int:
    wait_until(lambda: all(qu.leader(host) for host in range(3)), pause=0.1, timeout=300)
    return max(qu.status(host)["term"] for host in range(3))


def wait_for_quiet(qu: LoadedCluster) -> None:
    """Waits until the first probes have run and cluster.yaml has been written."""

    def is_quiet() -> bool:
        before = cpu_seconds(*qu.daemons)
        time.sleep(0.5)
        return cpu_seconds(*qu.daemons) - before < 0.1

    wait_until(is_quiet, timeout=300)


def measure(qu: LoadedCluster, what: str, action: Callable[[int], object], runs: int = RUNS) -> None:
    """Times `action`. The CPU time is that of the busiest daemon's main thread, which also runs Raft."""
    first_term = term(qu)
    elapsed, spent = [], []
    for number in range(runs):
        wait_for_quiet(qu)
        before = [main_thread_seconds(daemon) for daemon in qu.daemons]
        start = time.monotonic()
        action(number)
        elapsed.append(time.monotonic() - start)
        spent.append(max(main_thread_seconds(daemon) - then for daemon, then in zip(qu.daemons, before)))
    print(
        f"  {what}: {statistics.median(elapsed):.3f} s ({min(elapsed):.3f}-{max(elapsed):.3f}), "
        f"{statistics.median(spent):.3f} s of CPU, {term(qu) - first_term} elections",
        flush=True,
    )


def main_thread_seconds(daemon: subprocess.Popen[bytes]) -> float:
    return int(Path(f"/proc/{daemon.pid}/schedstat").read_text().split()[0]) / 1e9


def scrape(qu: LoadedCluster) -> None:
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{qu.ips[0]}:9902/metrics").read()


def with_silences(qu: LoadedCluster, selector: str) -> None:
    ends = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + 86400))
    apply(qu, idle_checks(qu))
    apply(qu, [manifest("Silence", f"s{at}", selector=selector.format(at), ends=ends) for at in range(SELECTORS)])
    measure(qu, "silence add", lambda at: run(qu, f"silence add --selector team=t{SELECTORS + at} --for 1h"))
    measure(qu, "silence list", lambda _: run(qu, "silence list"))
    measure(qu, "/metrics", lambda _: scrape(qu))
    measure(qu, "status", lambda _: run(qu, "status"))


def silences(qu: LoadedCluster) -> None:
    """Half of the checks are silenced, and all selectors share their first term."""
    with_silences(qu, "env=prod,team=t{}")


def negated(qu: LoadedCluster) -> None:
    """No check is silenced, and only the last term of each selector rules it out."""
    with_silences(qu, "team!=t{},env!=prod")


def alerts(qu: LoadedCluster) -> None:
    url = f"{qu.nginx.url('http')}/hook"
    apply(qu, idle_checks(qu))
    apply(
        qu,
        [manifest("Alert", f"a{at}", selector=f"env=prod,team=t{at}", webhook={"url": url}) for at in range(SELECTORS)],
    )
    measure(qu, "alert add", lambda at: run(qu, f"alert add webhook new{at} --url {url} --selector team=t{at}"))
    measure(qu, "/metrics", lambda _: scrape(qu))
    measure(qu, "status", lambda _: run(qu, "status"))


def chain(qu: LoadedCluster) -> None:
    links = [check(qu, at, interval="24h", dependsOn=[{"name": f"c{at - 1}"}]) for at in range(1, CHECKS)]
    measure(qu, "apply", lambda _: apply(qu, [check(qu, 0, interval="24h"), *links]), runs=1)
    measure(qu, "status", lambda _: run(qu, "status"))


def longest_wait(qu: LoadedCluster, has_ended: Callable[[], bool]) -> float:
    """The longest that any daemon takes to answer `qu node list`, which its main thread does."""
    waits = [0.0]

    def watch(host: int) -> None:
        while not has_ended():
            start = time.monotonic()
            qu.status(host)
            waits.append(time.monotonic() - start)
            time.sleep(0.2)

    threads = [threading.Thread(target=watch, args=(host,)) for host in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return max(waits)


def storm(qu: LoadedCluster) -> None:
    """Every check fails at once, and recovers. A webhook gets one notification for each."""
    run(qu, f"alert add webhook hook --url {qu.nginx.url('http')}/hook --default")
    apply(qu, [check(qu, number, interval=f"{STORM_INTERVAL}s") for number in range(CHECKS)])
    qu.await_count("up", CHECKS)

    def is_all_sent() -> bool:
        return [alert["pending"] for alert in json.loads(qu.run_cli(0, "alert list -o json").stdout or "[]")] == [0]

    for state in ("down", "up"):
        first_term = term(qu)
        start = time.monotonic()
        ended = threading.Event()
        with ThreadPoolExecutor() as pool:
            wait = pool.submit(longest_wait, qu, ended.is_set)
            try:
                qu.nginx.fail(state == "down")
                qu.await_count(state, CHECKS)
                wait_until(is_all_sent, pause=0.5, timeout=600)
            finally:
                ended.set()
        print(
            f"  all {state} and notified after {time.monotonic() - start:.0f} s, "
            f"longest wait {wait.result():.2f} s, {term(qu) - first_term} elections",
            flush=True,
        )


def main() -> None:
    scenarios = {scenario.__name__: scenario for scenario in (silences, negated, alerts, chain, storm)}
    for name in sys.argv[2:] or scenarios:
        print(f"{name}, with {CHECKS} checks and {SELECTORS} selectors:", flush=True)
        with Nginx() as nginx, LoadedCluster(sys.argv[1], nginx, serves_http=True) as qu:
            scenarios[name](qu)


if __name__ == "__main__":
    main()
