#!/usr/bin/env python3
"""Measures the cost of a probe, how many checks a cluster can run, and how soon it notifies. It needs nginx, openssl,
cc, ab, prometheus-blackbox-exporter, and an otherwise idle machine.

usage: probes.py QU [cost|busy|growth|alert|idle|timeouts|probe_nodes|pages]...

QU is the binary to measure. Use target/dist/qu, from `cargo build --profile dist`.
"""

import http.client
import http.server
import os
import re
import signal
import socket
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from failover import wait_until
from harness import LoadedCluster, Nginx, Process, cpu_seconds, mebibytes, on_time

RUNS = int(os.environ.get("RUNS", "5"))
WINDOW = 5


def spread(values: list[float], digits: int = 2) -> str:
    return f"{statistics.median(values):.{digits}f} ({min(values):.{digits}f}-{max(values):.{digits}f})"


def memory(cluster: LoadedCluster, field: str = "VmHWM") -> str:
    return "/".join(f"{mebibytes(daemon, field):.0f}" for daemon in cluster.daemons)


def millis_per_probe(nginx: Nginx, processes: list[Process], rate: int) -> float:
    start, before = time.time(), cpu_seconds(*processes)
    time.sleep(WINDOW)
    spent, end = cpu_seconds(*processes) - before, time.time()
    probes = len(nginx.hits(start, end))
    assert abs(probes / (end - start) / rate - 1) < 0.05, f"{probes} probes in {WINDOW} s, at {rate} a second"
    return spent / probes * 1000


@contextmanager
def running(*command: object) -> Iterator[Process]:
    process = subprocess.Popen([str(word) for word in command], stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def scrape(address: tuple[str, int], url: str, rate: int, has_ended: Callable[[], bool]) -> None:
    """Scrapes on persistent connections, as Prometheus does. Like qu, it batches by 50 ms, which favours blackbox."""
    streams = [http.client.HTTPConnection(*address) for _ in range(rate // 20)]
    due = time.monotonic()
    while not has_ended():
        for stream in streams:
            stream.request("GET", f"/probe?module=get&target={url}/blackbox")
        for stream in streams:
            assert b"\nprobe_success 1" in stream.getresponse().read()
        due += 0.05
        time.sleep(max(0, due - time.monotonic()))


def blackbox_cost(nginx: Nginx, scheme: str, rate: int) -> float:
    config, stop = nginx.home / "blackbox.yaml", threading.Event()
    config.write_text(f"modules: {{get: {{prober: http, http: {{tls_config: {{ca_file: {nginx.authority}}}}}}}}}")
    flags = f"--config.file={config} --web.listen-address={nginx.ip}:9115"
    with running("prometheus-blackbox-exporter", *flags.split()) as exporter:
        wait_until(lambda: socket.socket().connect_ex((nginx.ip, 9115)) == 0)
        scraper = threading.Thread(target=scrape, args=((nginx.ip, 9115), nginx.url(scheme), rate, stop.is_set))
        scraper.start()
        try:
            time.sleep(1)
            return millis_per_probe(nginx, [exporter], rate)
        finally:
            stop.set()
            scraper.join()


def floor_cost(nginx: Nginx, rate: int) -> float:
    subprocess.run(["cc", "-O2", "-o", nginx.home / "floor", Path(__file__).with_name("floor.c")], check=True)
    with running(nginx.home / "floor", nginx.ip, 8080, rate) as floor:
        return millis_per_probe(nginx, [floor], rate)


def cost(binary: str, nginx: Nginx) -> None:
    for scheme, rate in (("http", 400), ("https", 200)):
        ours, theirs, floors = [], [], []
        for _ in range(RUNS):
            with LoadedCluster(binary, nginx) as cluster:
                cluster.load([f"{nginx.url(scheme)}/{at}" for at in range(rate * 2)], "interval: 2s")
                cluster.await_count("up", rate * 2)
                time.sleep(2)
                ours.append(millis_per_probe(nginx, cluster.daemons, rate * 3))
            theirs.append(blackbox_cost(nginx, scheme, rate))
            floors += [floor_cost(nginx, rate)] if scheme == "http" else []
        ratios = [our / their for our, their in zip(ours, theirs)]
        print(f"{scheme}, ms of CPU a probe: qu {spread(ours, 3)}, blackbox {spread(theirs)}, ratio {spread(ratios)}")
        if floors:
            print(f"  floor {spread(floors, 3)}, ratio {spread([our / floor for our, floor in zip(ours, floors)])}")


def punctuality(nginx: Nginx, checks: int, interval: int, seconds: int) -> str:
    """The share of probes that are on time during `seconds`, after watching for one interval first."""
    start = time.time()
    time.sleep(interval + seconds + 1)
    hits = nginx.hits(start, time.time())
    punctual = on_time(hits, interval, start + interval + 1, start + interval + 1 + seconds)
    return f"{punctual / (checks * 3 * seconds / interval):.2%} on time"


def elections(cluster: LoadedCluster, term: int) -> str:
    return f"{cluster.status(0)['term'] - term} elections"


def busy(binary: str, nginx: Nginx) -> None:
    with LoadedCluster(binary, nginx) as cluster:
        term = cluster.status(0)["term"]
        cluster.load([f"{nginx.url('http')}/{at}" for at in range(10_000)], "interval: 10s")
        cluster.await_count("up", 10_000)
        print(f"10,000 checks every 10 s: {punctuality(nginx, 10_000, 10, 30)}", end=", ")
        times = []
        for at in range(30):
            started = time.monotonic()
            cluster.run_cli(at % 3, f"check add http added-{at} {nginx.url('http')}").check_returncode()
            times.append((time.monotonic() - started) * 1000)
            time.sleep(0.2)
        print(f"{elections(cluster, term)}, peak MiB {memory(cluster)}\n  ms for `qu check add`: {spread(times, 0)}")


def growth(binary: str, nginx: Nginx) -> None:
    for checks in (1000, 10_000, 30_000, 100_000):
        with LoadedCluster(binary, nginx) as cluster:
            term = cluster.status(0)["term"]
            loading = cluster.load([f"{nginx.url('http')}/{at}" for at in range(checks)], "interval: 60s")
            cluster.await_count("up", checks)
            time.sleep(5)
            before = cpu_seconds(*cluster.daemons)
            time.sleep(10)
            cores = (cpu_seconds(*cluster.daemons) - before) / 10 / 3
            timing = f"{punctuality(nginx, checks, 60, 30)}, " if checks == 100_000 else ""
            print(
                f"{checks} checks every 60 s: {timing}{elections(cluster, term)}, loaded in {loading:.1f} s, "
                f"{cores:.1%} of a core a node, MiB {memory(cluster, 'VmRSS')}, peak {memory(cluster)}"
            )


@contextmanager
def webhook(cluster: LoadedCluster) -> Iterator[dict[str, float]]:
    """Adds an alert, and yields the time at which each check first appeared in a notification."""
    notified: dict[str, float] = {}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            for name in re.findall(r"\bc\d+\b", self.rfile.read(int(self.headers["Content-Length"])).decode()):
                notified.setdefault(name, time.monotonic())
            self.send_response_only(204)
            self.end_headers()

    with http.server.HTTPServer((cluster.nginx.ip, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://{cluster.nginx.ip}:{server.server_port}/"
        cluster.run_cli(0, f"alert add discord chat --default --digest-above 0 --webhook {url}")
        yield notified
        server.shutdown()


def alert(binary: str, nginx: Nginx) -> None:
    """The checks' probes are spread over the interval, so one outage samples every phase."""
    for blips in (0, 3):
        with LoadedCluster(binary, nginx) as cluster:
            cluster.load([f"{nginx.url('http')}/flaky/0/{at}" for at in range(40)], "interval: 30s")
            cluster.await_count("up", 40)
            with webhook(cluster) as notified:
                for failing, seconds in [(True, 4), (False, 9)] * blips:
                    nginx.fail(failing)
                    time.sleep(seconds)
                print(f"{blips} blips of 4 s on 40 checks: {len(notified)} alerts")
                started = time.monotonic()
                nginx.fail(True)
                wait_until(lambda: len(notified) == 40)
                nginx.fail(False)
                waits = [at - started for at in notified.values()]
                print(f"  seconds from the start of the outage that follows to its alert: {spread(waits, 1)}")


def idle(binary: str, nginx: Nginx) -> None:
    with LoadedCluster(binary, nginx) as cluster:
        cluster.load([f"{nginx.url('https')}/{at}" for at in range(10)], "interval: 30s")
        cluster.await_count("up", 10)
        time.sleep(3)
        before = [cpu_seconds(daemon) for daemon in cluster.daemons]
        time.sleep(30)
        shares = "/".join(f"{(cpu_seconds(daemon) - start) / 30:.2%}" for daemon, start in zip(cluster.daemons, before))
        print(f"idle with 10 HTTPS checks, the master first: {shares} of a core, MiB {memory(cluster, 'VmRSS')}")
        print(f"  of those, pages of the binary: {memory(cluster, 'RssFile')}")


def timeouts(binary: str, nginx: Nginx) -> None:
    """Half of the checks go to a second nginx, which is then frozen."""
    frozen = Nginx()
    frozen.ip = nginx.ip[:-1] + "2"
    with frozen, LoadedCluster(binary, nginx) as cluster:
        term = cluster.status(0)["term"]
        targets = [f"{(nginx, frozen)[at % 2].url('http', at // 2)}/{at}" for at in range(10_000)]
        cluster.load(targets, "interval: 10s")
        cluster.await_count("up", 10_000)
        frozen.process.send_signal(signal.SIGSTOP)
        timing = punctuality(nginx, 5000, 10, 50)
        print(
            f"5,000 of 10,000 checks timing out: the healthy are {timing}; after a minute {cluster.count('up')} are up "
            f"and {cluster.count('down')} down, {elections(cluster, term)}, peak MiB {memory(cluster)}"
        )


def probe_nodes(binary: str, nginx: Nginx) -> None:
    with LoadedCluster(binary, nginx) as cluster:
        term = cluster.status(0)["term"]
        credential = cluster.run_cli(0, "enroll create --role probe --location far").stdout.decode().strip()
        for at in range(50):
            settings = {"QUPTIME_NODE_ID": f"probe-{at}", "QUPTIME_PROBE_CREDENTIAL": credential}
            # They represent other hosts, so starting them must not take CPU time from the voters.
            cluster.spawn(3 + at, ["nice", "-n19", binary, "serve", "--role", "probe"], {**cluster.env(0), **settings})
        # A new check is probed at once, and 50,000 such probes together would swamp nginx.
        for first in range(0, 1000, 100):
            targets = [f"{nginx.url('http', at)}/{at}" for at in range(first, first + 100)]
            cluster.load(targets, "interval: 30s, locations: [far]", first)
            cluster.await_count("up", first + 100)
        time.sleep(10)
        start, before = time.time(), cpu_seconds(cluster.daemons[0])
        time.sleep(15)
        share, probes = (cpu_seconds(cluster.daemons[0]) - before) / 15, len(nginx.hits(start, start + 15))
        print(
            f"50 probe nodes with 1,000 checks each, {probes / 15:.0f} results a second: the master takes {share:.1%} "
            f"of a core and {mebibytes(cluster.daemons[0]):.0f} MiB, {elections(cluster, term)}"
        )


def fetch(ip: str, port: int, path: str) -> float:
    """Fetches a page, and returns the time taken in milliseconds."""
    started, connection = time.monotonic(), http.client.HTTPConnection(ip, port)
    connection.request("GET", path)
    answer = connection.getresponse()
    assert answer.read() and answer.status == 200, path
    return (time.monotonic() - started) * 1000


def pages(binary: str, nginx: Nginx) -> None:
    with LoadedCluster(binary, nginx, serves_http=True) as cluster:
        cluster.load([f"{nginx.url('http')}/{at}" for at in range(10_000)], "interval: 10s, public: true")
        cluster.await_count("up", 10_000)
        master, term = cluster.ips[0], cluster.status(0)["term"]
        for path in ("/", "/?q=c99", "/?check=c1", "/incidents", "/alerts", "/cluster", "/api/v1/checks", "/metrics"):
            print(f"ms for {path} with 10,000 checks: {spread([fetch(master, 9902, path) for _ in range(20)], 0)}")
        # Each of these comes after the last rendering has expired.
        cold = [time.sleep(1.1) or fetch(master, 9903, "/") for _ in range(10)]
        print(f"ms for the public page: {spread(cold, 0)}")
        for name, port in (("public pages", 9903), ("lists of checks", 9902)):
            flood = ["ab", "-q", "-r", "-c", "100", "-t", "42", "-n", "5000000", f"http://{master}:{port}/"]
            with subprocess.Popen(flood, stdout=subprocess.PIPE, text=True) as crowd:
                timing = punctuality(nginx, 10_000, 10, 30)
                rate = re.findall(r"Requests per second: +(\d+)", crowd.communicate()[0])[0]
            print(f"while the master serves {rate} {name} a second: {timing}, {elections(cluster, term)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, busy, growth, alert, idle, timeouts, probe_nodes, pages)}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(parts):
        sys.exit(__doc__)
    for part in sys.argv[2:] or parts:
        with Nginx() as target:
            parts[part](os.path.abspath(sys.argv[1]), target)
        sys.stdout.flush()
