#!/usr/bin/env python3
"""Measures what a probe costs, how many a cluster carries, and how soon it alerts. It needs nginx, openssl, cc, ab and
prometheus-blackbox-exporter, and the machine to itself.

usage: probes.py QU [cost|busy|growth|alert|idle|bad_day|outposts|pages]...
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
from rig import Loaded, Nginx, Process, cpu_seconds, mebibytes, on_time

RUNS = int(os.environ.get("RUNS", "5"))
WINDOW = 5


def spread(values: list[float], digits: int = 2) -> str:
    return f"{statistics.median(values):.{digits}f} ({min(values):.{digits}f}-{max(values):.{digits}f})"


def memory(trio: Loaded, field: str = "VmHWM") -> str:
    return "/".join(f"{mebibytes(daemon, field):.0f}" for daemon in trio.daemons)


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
    """As Prometheus would, on kept connections. It asks in batches of 50 ms, as qu probes, which favours blackbox."""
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
            with Loaded(binary, nginx) as trio:
                trio.load([f"{nginx.url(scheme)}/{at}" for at in range(rate * 2)], "interval: 2s")
                trio.await_count("up", rate * 2)
                time.sleep(2)
                ours.append(millis_per_probe(nginx, trio.daemons, rate * 3))
            theirs.append(blackbox_cost(nginx, scheme, rate))
            floors += [floor_cost(nginx, rate)] if scheme == "http" else []
        ratios = [our / their for our, their in zip(ours, theirs)]
        print(f"{scheme}, ms of CPU a probe: qu {spread(ours, 3)}, blackbox {spread(theirs)}, ratio {spread(ratios)}")
        if floors:
            print(f"  floor {spread(floors, 3)}, ratio {spread([our / floor for our, floor in zip(ours, floors)])}")


def punctuality(nginx: Nginx, checks: int, interval: int, seconds: int) -> str:
    """Watches for one interval, and then judges the next `seconds`."""
    start = time.time()
    time.sleep(interval + seconds + 1)
    hits = nginx.hits(start, time.time())
    punctual = on_time(hits, interval, start + interval + 1, start + interval + 1 + seconds)
    return f"{punctual / (checks * 3 * seconds / interval):.2%} on time"


def elections(trio: Loaded, term: int) -> str:
    return f"{trio.status(0)['term'] - term} elections"


def busy(binary: str, nginx: Nginx) -> None:
    with Loaded(binary, nginx) as trio:
        term = trio.status(0)["term"]
        trio.load([f"{nginx.url('http')}/{at}" for at in range(10_000)], "interval: 10s")
        trio.await_count("up", 10_000)
        print(f"10,000 checks every 10 s: {punctuality(nginx, 10_000, 10, 30)}", end=", ")
        times = []
        for at in range(30):
            started = time.monotonic()
            trio.ask(at % 3, f"check add http added-{at} {nginx.url('http')}").check_returncode()
            times.append((time.monotonic() - started) * 1000)
            time.sleep(0.2)
        print(f"{elections(trio, term)}, peak MiB {memory(trio)}\n  ms for `qu check add`: {spread(times, 0)}")


def growth(binary: str, nginx: Nginx) -> None:
    for checks in (1000, 10_000, 30_000, 100_000):
        with Loaded(binary, nginx) as trio:
            term = trio.status(0)["term"]
            loading = trio.load([f"{nginx.url('http')}/{at}" for at in range(checks)], "interval: 60s")
            trio.await_count("up", checks)
            time.sleep(5)
            before = cpu_seconds(*trio.daemons)
            time.sleep(10)
            cores = (cpu_seconds(*trio.daemons) - before) / 10 / 3
            timing = f"{punctuality(nginx, checks, 60, 30)}, " if checks == 100_000 else ""
            print(
                f"{checks} checks every 60 s: {timing}{elections(trio, term)}, loaded in {loading:.1f} s, "
                f"{cores:.1%} of a core a node, MiB {memory(trio, 'VmRSS')}, peak {memory(trio)}"
            )


@contextmanager
def webhook(trio: Loaded) -> Iterator[dict[str, float]]:
    """When each check was first named in a message."""
    told: dict[str, float] = {}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            for name in re.findall(r"\bc\d+\b", self.rfile.read(int(self.headers["Content-Length"])).decode()):
                told.setdefault(name, time.monotonic())
            self.send_response_only(204)
            self.end_headers()

    with http.server.HTTPServer((trio.nginx.ip, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://{trio.nginx.ip}:{server.server_port}/"
        trio.ask(0, f"alert add discord chat --default --digest-above 0 --webhook {url}")
        yield told
        server.shutdown()


def alert(binary: str, nginx: Nginx) -> None:
    """The checks' turns are spread over the interval, so one outage samples every phase."""
    with Loaded(binary, nginx) as trio:
        trio.load([f"{nginx.url('http')}/flaky/0/{at}" for at in range(40)], "interval: 30s")
        trio.await_count("up", 40)
        with webhook(trio) as told:
            for failing, seconds in [(True, 4), (False, 9)] * 3:
                nginx.fail(failing)
                time.sleep(seconds)
            print(f"three blips of 4 s on 40 checks: {len(told)} alerts")
            started = time.monotonic()
            nginx.fail(True)
            wait_until(lambda: len(told) == 40)
            nginx.fail(False)
            waits = [at - started for at in told.values()]
            print(f"seconds from the start of an outage to its alert: {spread(waits, 1)}")


def idle(binary: str, nginx: Nginx) -> None:
    with Loaded(binary, nginx) as trio:
        trio.load([f"{nginx.url('https')}/{at}" for at in range(10)], "interval: 30s")
        trio.await_count("up", 10)
        time.sleep(3)
        before = [cpu_seconds(daemon) for daemon in trio.daemons]
        time.sleep(30)
        shares = "/".join(f"{(cpu_seconds(daemon) - start) / 30:.2%}" for daemon, start in zip(trio.daemons, before))
        print(f"idle with 10 HTTPS checks, the master first: {shares} of a core, MiB {memory(trio, 'VmRSS')}")
        print(f"  of those, pages of the binary: {memory(trio, 'RssFile')}")


def bad_day(binary: str, nginx: Nginx) -> None:
    """Half of the checks go to a second nginx, which is then frozen."""
    doomed = Nginx()
    doomed.ip = nginx.ip[:-1] + "2"
    with doomed, Loaded(binary, nginx) as trio:
        term = trio.status(0)["term"]
        targets = [f"{(nginx, doomed)[at % 2].url('http', at // 2)}/{at}" for at in range(10_000)]
        trio.load(targets, "interval: 10s")
        trio.await_count("up", 10_000)
        doomed.process.send_signal(signal.SIGSTOP)
        timing = punctuality(nginx, 5000, 10, 50)
        print(
            f"5,000 of 10,000 checks timing out: the healthy are {timing}; after a minute {trio.count('up')} are up "
            f"and {trio.count('down')} down, {elections(trio, term)}, peak MiB {memory(trio)}"
        )


def outposts(binary: str, nginx: Nginx) -> None:
    with Loaded(binary, nginx) as trio:
        term = trio.status(0)["term"]
        credential = trio.ask(0, "enroll create --role probe --location far").stdout.decode().strip()
        for at in range(50):
            settings = {"QUPTIME_NODE_ID": f"probe-{at}", "QUPTIME_PROBE_CREDENTIAL": credential}
            # They stand for other hosts, so their start must not take the processor from the voters.
            trio.spawn(3 + at, ["nice", "-n19", binary, "serve", "--role", "probe"], {**trio.env(0), **settings})
        # A new check is probed at once, and 50,000 such probes together would swamp nginx.
        for first in range(0, 1000, 100):
            targets = [f"{nginx.url('http', at)}/{at}" for at in range(first, first + 100)]
            trio.load(targets, "interval: 30s, locations: [far]", first)
            trio.await_count("up", first + 100)
        time.sleep(10)
        start, before = time.time(), cpu_seconds(trio.daemons[0])
        time.sleep(15)
        share, probes = (cpu_seconds(trio.daemons[0]) - before) / 15, len(nginx.hits(start, start + 15))
        print(
            f"50 probe nodes with 1,000 checks each, {probes / 15:.0f} results a second: the master takes {share:.1%} "
            f"of a core and {mebibytes(trio.daemons[0]):.0f} MiB, {elections(trio, term)}"
        )


def fetch(ip: str, port: int, path: str) -> float:
    """In milliseconds."""
    started, connection = time.monotonic(), http.client.HTTPConnection(ip, port)
    connection.request("GET", path)
    answer = connection.getresponse()
    assert answer.read() and answer.status == 200, path
    return (time.monotonic() - started) * 1000


def pages(binary: str, nginx: Nginx) -> None:
    with Loaded(binary, nginx, has_pages=True) as trio:
        trio.load([f"{nginx.url('http')}/{at}" for at in range(10_000)], "interval: 10s, public: true")
        trio.await_count("up", 10_000)
        master, term = trio.ips[0], trio.status(0)["term"]
        for path in ("/", "/?q=c99", "/?check=c1", "/cluster", "/api/v1/checks", "/metrics"):
            print(f"ms for {path} with 10,000 checks: {spread([fetch(master, 9902, path) for _ in range(20)], 0)}")
        # Each of these comes after the last rendering has expired.
        cold = [time.sleep(1.1) or fetch(master, 9903, "/") for _ in range(10)]
        print(f"ms for the public page: {spread(cold, 0)}")
        flood = ["ab", "-q", "-r", "-c", "100", "-t", "42", "-n", "5000000", f"http://{master}:9903/"]
        with subprocess.Popen(flood, stdout=subprocess.PIPE, text=True) as crowd:
            timing = punctuality(nginx, 10_000, 10, 30)
            rate = re.findall(r"Requests per second: +(\d+)", crowd.communicate()[0])[0]
        print(f"while the master serves {rate} public pages a second: {timing}, {elections(trio, term)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, busy, growth, alert, idle, bad_day, outposts, pages)}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(parts):
        sys.exit(__doc__)
    for part in sys.argv[2:] or parts:
        with Nginx() as target:
            parts[part](os.path.abspath(sys.argv[1]), target)
        sys.stdout.flush()
