#!/usr/bin/env python3
"""Runs three nodes with 2,000 checks under random faults and outages. It fails unless the notifications match the
outages, and prints memory, open files and disk usage over time. It needs nginx, openssl, cc and faketime.

Retention is limited by counts, which the test reaches within minutes: jobs keep failing and recovering, and all clocks
skip 45 days after each outage. From 30 minutes on, it also fails if the store still grows in the last third of the run.

usage: soak.py QU [MINUTES [SEED]]

QU is the binary to measure. Use target/dist/qu, from `cargo build --profile dist`. It must not be static, because slow
disks and wrong clocks come from preloaded libraries.
"""

import collections
import functools
import http.client
import http.server
import json
import os
import random
import shutil
import signal
import statistics
import struct
import subprocess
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
PARTIAL_CHECKS, PARTIAL_GROUP = 10, GROUPS
JOBS, JOB_RECOVERIES_PER_SECOND = 20, 30
SKIPPED_SECONDS = 45 * 86400
# The outages of the other checks still add to their history, which is far from its limit.
MAX_LATE_GROWTH_MIB = 0.5
PAGES = [(9902, "/"), (9902, "/incidents"), (9902, "/api/v1/checks"), (9902, "/metrics"), (9903, "/")]


class SoakedCluster(LoadedCluster):
    """Voters with web pages, whose wall clocks and disks can be changed while they run."""

    def __init__(self, binary: str, nginx: Nginx) -> None:
        super().__init__(binary, nginx, serves_http=True)
        source, library = Path(__file__).parents[1] / "system/support/slow_fsync.c", f"{self.home.name}/slow.so"
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
        faketime = subprocess.check_output(["faketime", "-m", "now", "printenv", "LD_PRELOAD"], text=True)
        self.preloaded = f"{faketime.strip()} {library}"
        self.skipped = 0
        for host in range(3):
            self.set_clock(host, 0)

    def start(self, host: int) -> None:
        settings = {
            "LD_PRELOAD": self.preloaded,
            "FSYNC_DELAY_FILE": f"{self.home.name}/delay-{host}",
            "FAKETIME_TIMESTAMP_FILE": f"{self.home.name}/clock-{host}",
            "FAKETIME_CACHE_DURATION": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "NO_FAKE_STAT": "1",
        }
        self.spawn(host, [self.binary, "serve"], {**self.env(host), **settings})

    def set_clock(self, host: int, error_seconds: int) -> None:
        self.replace_file(f"clock-{host}", f"{self.skipped + error_seconds:+}")

    def skip_time(self) -> None:
        self.skipped += SKIPPED_SECONDS
        for host in range(3):
            self.set_clock(host, 0)

    def set_disk_delay(self, host: int, millis: int) -> None:
        self.replace_file(f"delay-{host}", str(millis))

    def replace_file(self, name: str, text: str) -> None:
        new = Path(self.home.name) / "new"
        new.write_text(text)
        new.rename(new.with_name(name))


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


def request(cluster: LoadedCluster, port: int, path: str) -> int:
    """Sends a GET to a random node, and returns the status, or 0 if the node does not answer."""
    connection = http.client.HTTPConnection(random.choice(cluster.ips), port, timeout=5)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        response.read()
        return response.status
    except (OSError, http.client.HTTPException):
        return 0
    finally:
        connection.close()


def browse(cluster: LoadedCluster, statuses: collections.Counter[int], stop: threading.Event) -> None:
    """Requests about ten pages a second, and counts their statuses."""
    while not stop.wait(0.1):
        statuses[request(cluster, *random.choice(PAGES))] += 1


def run_job(cluster: LoadedCluster, token: str, stop: threading.Event) -> None:
    """Keeps reporting a success and then a failure. The job is thus down in most of the days that the clocks skip."""
    while not stop.wait(JOBS / JOB_RECOVERIES_PER_SECOND):
        for exit_status in (0, 1):
            request(cluster, 9902, f"/push/{token}/{exit_status}")


def start_jobs(cluster: LoadedCluster, stop: threading.Event) -> None:
    for number in range(JOBS):
        token = f"soak-test-job-{number:04}"
        add = f"check add push job{number} --interval 1h --token {token} --suppress-alerts pager"
        cluster.run_cli(0, add).check_returncode()
        threading.Thread(target=run_job, args=(cluster, token, stop), daemon=True).start()


def partial_outage(nginx: Nginx, receiver: Receiver, rng: random.Random, cluster: SoakedCluster) -> list[str]:
    """Fails part of some checks' probes through two faults. Returns the checks that were not notified as one incident."""
    names = [f"c{CHECKS + at}" for at in range(PARTIAL_CHECKS)]
    nginx.fail(True, PARTIAL_GROUP)
    wait_until(lambda: all(receiver.notified[name] for name in names), pause=0.2, timeout=120)
    for _ in range(2):
        inject_fault(cluster, rng)
    nginx.fail(False, PARTIAL_GROUP)
    wait_until(lambda: all(receiver.notified[name][-1] == "up" for name in names), pause=0.2, timeout=180)
    incidents = (["degraded", "up"], ["down", "up"], ["degraded", "down", "up"])
    notified = {name: receiver.notified.pop(name) for name in names}
    return [f"{name}: {states}" for name, states in notified.items() if states not in incidents]


def inject_fault(cluster: SoakedCluster, rng: random.Random) -> str:
    """Injects one random fault, and waits until the cluster has recovered. Returns the fault's name."""
    fault = rng.choice(["kill", "stop", "wipe", "pause", "stepdown", "slow disks", "clock jump"])
    host = rng.randrange(3)
    process = cluster.processes[host]
    if fault == "stepdown":
        cluster.run_cli(host, "cluster stepdown")
    elif fault == "slow disks":
        hosts = rng.sample(range(3), rng.randint(1, 3))
        for slow in hosts:
            cluster.set_disk_delay(slow, rng.randrange(100, 1500))
        time.sleep(rng.uniform(5, 20))
        for slow in hosts:
            cluster.set_disk_delay(slow, 0)
    elif fault == "clock jump":
        cluster.set_clock(host, rng.randrange(-48 * 3600, 48 * 3600))
        time.sleep(rng.uniform(5, 20))
        cluster.set_clock(host, 0)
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


def file_sizes(cluster: LoadedCluster) -> dict[str, float]:
    """The size in MiB of each database file of the node that is never restarted."""
    directory = Path(cluster.home.name) / str(NEVER_RESTARTED)
    return {file.name: file.stat().st_size / 2**20 for file in sorted(directory.glob("*.db*"))}


def record_data_sizes(cluster: LoadedCluster, sizes: list[float], stop: threading.Event) -> None:
    """Records every second how many MiB of state.db are in use.

    The size of the file says less: it includes the reserve for a full disk, which is refilled in steps of 2 MiB.
    """
    while not stop.wait(1):
        with (Path(cluster.home.name) / str(NEVER_RESTARTED) / "state.db").open("rb") as file:
            page_size, pages, free_pages = struct.unpack(">16xH10xI4xI", file.read(40))
        sizes.append((pages - free_pages) * page_size / 2**20)


def resource_usage(cluster: LoadedCluster) -> str:
    daemon = cluster.processes[NEVER_RESTARTED]
    disk = ", ".join(f"{name} {size:.2f} MiB" for name, size in file_sizes(cluster).items())
    files = len(os.listdir(f"/proc/{daemon.pid}/fd"))
    return f"{mebibytes(daemon, 'VmRSS'):.1f} MiB, {files} files; {disk}"


def soak(binary: str, minutes: float, rng: random.Random) -> None:
    outages: collections.Counter[int] = collections.Counter()
    faults: collections.Counter[str] = collections.Counter()
    statuses: collections.Counter[int] = collections.Counter()
    data_sizes: list[float] = []
    partial_outages, wrong, stop = 0, [], threading.Event()
    with Nginx() as nginx, SoakedCluster(binary, nginx) as cluster:
        targets = [f"{nginx.url('http', at)}/flaky/{at % GROUPS}/{at}" for at in range(CHECKS)]
        cluster.load(targets, f"interval: {INTERVAL}s")
        cluster.await_count("up", CHECKS)
        targets = [f"{nginx.url('http')}/partial/{PARTIAL_GROUP}/{at}" for at in range(PARTIAL_CHECKS)]
        cluster.load(targets, "interval: 1s, public: true", first=CHECKS)
        cluster.await_count("up", CHECKS + PARTIAL_CHECKS)
        threading.Thread(target=browse, args=(cluster, statuses, stop), daemon=True).start()
        with webhook_receiver(cluster) as receiver:
            start_jobs(cluster, stop)
            threading.Thread(target=record_data_sizes, args=(cluster, data_sizes, stop), daemon=True).start()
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
                if outages.total() % 6 == 3:
                    partial_outages += 1
                    wrong += partial_outage(nginx, receiver, rng, cluster)
                nginx.hits(0, 0)
                cluster.skip_time()
                print(f"minute {elapsed:4.1f}, day {cluster.skipped // 86400}: {resource_usage(cluster)}", flush=True)
            time.sleep(3 * INTERVAL)
        stop.set()
        for at in range(CHECKS + PARTIAL_CHECKS):
            expected = ["down", "up"] * outages[at % GROUPS] if at < CHECKS else []
            if receiver.notified[f"c{at}"] != expected:
                wrong.append(f"c{at}: {receiver.notified[f'c{at}']}")
        print(f"{outages.total()} outages of {CHECKS // GROUPS} checks each, and the faults {dict(faults)}")
        print(f"{partial_outages} partial outages of {PARTIAL_CHECKS} checks each, with two more faults in each")
        print(f"{len(receiver.ids)} messages, {receiver.repeats} repeated with the same id")
        listed = cluster.run_cli(NEVER_RESTARTED, "incident list --limit 0 -o json").stdout
        print(f"{len(json.loads(listed))} incidents on record")
        print(f"pages by status: {dict(statuses)}")
        print(f"{len(wrong)} checks with wrong notifications")
        length = len(data_sizes) // 6
        medians = [statistics.median(data_sizes[part * length : (part + 1) * length]) for part in range(6)]
        print(f"MiB in use in state.db, as the median of each sixth of the run: {[round(it, 2) for it in medians]}")
        growth = medians[5] - medians[3]
        if wrong or statuses.keys() - {0, 200, 503}:
            sys.exit(f"failed: {wrong[:5]}")
        if minutes >= 30 and growth > MAX_LATE_GROWTH_MIB:
            sys.exit("failed: the store did not level off")


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 4:
        sys.exit(__doc__)
    qu, length, seed = sys.argv[1:] + ["30", "1"][len(sys.argv) - 2 :]
    soak(os.path.abspath(qu), float(length), random.Random(seed))
