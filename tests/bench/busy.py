#!/usr/bin/env python3
"""Counts false alarms when 2,000 checks need 200 requests a second from a server that can serve 400. It needs nginx.

usage: busy.py QU
"""

import collections
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from failover import wait_until
from harness import LoadedCluster, Nginx

CHECKS = 2000
INTERVAL = 30


class LoggedCluster(LoadedCluster):
    """Keeps the nodes' logs, in which the master records each verdict."""

    @property
    def log(self) -> Path:
        return Path(self.home.name) / "log"

    def spawn(self, host: int, command: list[str], env: dict[str, str] | None = None) -> None:
        with self.log.open("ab") as log:
            self.processes[host] = subprocess.Popen(command, env=env, stdout=log, stderr=log)

    def downs(self) -> int:
        return self.log.read_text().count(" is down: ")

    def is_all_sent(self) -> bool:
        return all(alert["pending"] == 0 for alert in json.loads(self.run_cli(0, "alert list -o json").stdout))


def measure(qu: LoggedCluster, what: str, event: Callable[[], object]) -> None:
    downs, start = qu.downs(), time.time()
    event()
    time.sleep(max(0, start + 2 * INTERVAL - time.time()))
    wait_until(lambda: qu.count("up") == CHECKS, pause=2, timeout=600)
    hits = [hit for hit in qu.nginx.hits(start, time.time()) if hit.path.startswith("/limited/")]
    peak = max(collections.Counter(int(hit.at) for hit in hits).values())
    print(f"{what}: {qu.downs() - downs} DOWN, and at most {peak} requests a second", flush=True)


def restart_follower(qu: LoggedCluster) -> None:
    follower = (int(qu.status(0)["master"]) + 1) % 3
    qu.processes[follower].terminate()
    qu.processes[follower].wait()
    qu.start(follower)


def blip(nginx: Nginx) -> None:
    nginx.fail(True)
    time.sleep(3)
    nginx.fail(False)


def outage(qu: LoggedCluster) -> None:
    downs, start = qu.downs(), time.monotonic()
    qu.nginx.fail(True)
    wait_until(lambda: qu.downs() - downs >= CHECKS, pause=0.2, timeout=600)
    decided = time.monotonic() - start
    wait_until(qu.is_all_sent, pause=0.2, timeout=600)
    print(f"all were down after {decided:.1f} s, and notified after {time.monotonic() - start:.1f} s", flush=True)
    qu.nginx.fail(False)


def main() -> None:
    with Nginx() as nginx, LoggedCluster(sys.argv[1], nginx) as qu:
        qu.run_cli(0, f"alert add webhook hook --url {nginx.url('http')}/hook --default").check_returncode()
        targets = [f"{nginx.url('http')}/limited/{number}" for number in range(CHECKS)]
        time.sleep(1)
        measure(qu, "adding them", lambda: qu.load(targets, f"interval: {INTERVAL}s"))
        measure(qu, "restarting a follower", lambda: restart_follower(qu))
        measure(qu, "a blip of 3 s", lambda: blip(nginx))
        measure(qu, "an outage", lambda: outage(qu))


if __name__ == "__main__":
    main()
