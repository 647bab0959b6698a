#!/usr/bin/env python3
"""Runs three nodes with 2,000 checks under random faults and outages. It fails unless the alerts match the outages, and
prints memory, open files and disk as they go. It needs nginx and openssl.

usage: soak.py QU [MINUTES [SEED]]
"""

import collections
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
from rig import Loaded, Nginx, mebibytes

CHECKS, GROUPS, INTERVAL = 2000, 100, 10
# One node suffers no fault that restarts it, or a leak would never show.
VETERAN = 0


class Pager:
    """What a receiver sees that drops a message whose id it knows."""

    def __init__(self) -> None:
        self.ids: set[str] = set()
        self.repeats = 0
        self.told: dict[str, list[str]] = collections.defaultdict(list)

    def hear(self, message_id: str, body: bytes) -> None:
        if message_id in self.ids:
            self.repeats += 1
            return
        self.ids.add(message_id)
        data = json.loads(body)["data"]
        self.told[data["check"]].append(data["state"])

    def has_heard(self, group: int, outages: int, is_over: bool) -> bool:
        return all(len(self.told[f"c{at}"]) >= outages * 2 - (not is_over) for at in range(group, CHECKS, GROUPS))


@contextmanager
def paged(trio: Loaded) -> Iterator[Pager]:
    pager = Pager()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            body = self.rfile.read(int(self.headers["Content-Length"]))
            if len(body) == int(self.headers["Content-Length"]):
                pager.hear(self.headers["webhook-id"], body)
            self.send_response_only(204)
            self.end_headers()

    with http.server.HTTPServer((trio.nginx.ip, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://{trio.nginx.ip}:{server.server_port}/"
        trio.ask(0, f"alert add webhook pager --default --url {url}").check_returncode()
        yield pager
        server.shutdown()


def strike(trio: Loaded, chance: random.Random) -> str:
    """One fault, from its start until the cluster is whole again."""
    fault, host = chance.choice(["kill", "stop", "wipe", "pause", "stepdown"]), chance.randrange(3)
    process = trio.processes[host]
    if fault == "stepdown":
        trio.ask(host, "cluster stepdown")
    elif fault == "pause" or host == VETERAN:
        fault = "pause"
        process.send_signal(signal.SIGSTOP)
        time.sleep(chance.uniform(1, 15))
        process.send_signal(signal.SIGCONT)
    else:
        process.send_signal(signal.SIGTERM if fault == "stop" else signal.SIGKILL)
        process.wait()
        if fault == "wipe":
            shutil.rmtree(Path(trio.home.name) / str(host))
        time.sleep(chance.uniform(0, 15))
        trio.start(host)
    wait_until(lambda: all(trio.leader(it) for it in range(3)), pause=0.2)
    return fault


def vitals(trio: Loaded) -> str:
    veteran, directory = trio.processes[VETERAN], Path(trio.home.name) / str(VETERAN)
    disk = sum(file.stat().st_size for file in directory.glob("*.db*")) / 2**20
    return f"{mebibytes(veteran, 'VmRSS'):.1f} MiB, {len(os.listdir(f'/proc/{veteran.pid}/fd'))} files, {disk:.1f} MiB on disk"


def soak(binary: str, minutes: float, chance: random.Random) -> None:
    outages: collections.Counter[int] = collections.Counter()
    faults: collections.Counter[str] = collections.Counter()
    with Nginx() as nginx, Loaded(binary, nginx) as trio:
        targets = [f"{nginx.url('http', at)}/flaky/{at % GROUPS}/{at}" for at in range(CHECKS)]
        trio.load(targets, f"interval: {INTERVAL}s")
        trio.await_count("up", CHECKS)
        with paged(trio) as pager:
            started = time.monotonic()
            while (elapsed := (time.monotonic() - started) / 60) < minutes:
                group = chance.randrange(GROUPS)
                outages[group] += 1
                for failing in (True, False):
                    nginx.fail(failing, group)
                    time.sleep(chance.uniform(0, INTERVAL))
                    faults[strike(trio, chance)] += 1
                    wait_until(lambda g=group, f=failing: pager.has_heard(g, outages[g], not f), pause=0.2, patience=120)
                nginx.hits(0, 0)
                print(f"minute {elapsed:4.1f}: {vitals(trio)}", flush=True)
            time.sleep(3 * INTERVAL)
        wrong = [at for at in range(CHECKS) if pager.told[f"c{at}"] != ["down", "up"] * outages[at % GROUPS]]
        print(f"{outages.total()} outages of {CHECKS // GROUPS} checks each, and the faults {dict(faults)}")
        print(f"{len(pager.ids)} messages, {pager.repeats} repeated with the same id, {len(wrong)} checks told wrongly")
        sys.exit(f"such as c{wrong[0]}: {pager.told[f'c{wrong[0]}']}" if wrong else 0)


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 4:
        sys.exit(__doc__)
    qu, length, seed = sys.argv[1:] + ["30", "1"][len(sys.argv) - 2 :]
    soak(os.path.abspath(qu), float(length), random.Random(seed))
