"""Shared by the benchmarks: nginx as the target, a cluster with many checks, and CPU and memory readings."""

import bisect
import collections
import os
import subprocess
import tempfile
import time
import urllib.request
from pathlib import Path
from typing import NamedTuple, Self

from failover import Qu, wait_until

Process = subprocess.Popen[bytes]
# A probe is on time if the same check was probed one interval earlier, give or take this many seconds.
TOLERANCE = 0.5


def cpu_seconds(*processes: Process) -> float:
    """The user and system CPU time of the processes, including threads that have exited."""
    return sum(time.clock_gettime((~process.pid << 3) | 2) for process in processes)


def mebibytes(process: Process, field: str = "VmHWM") -> float:
    return int(Path(f"/proc/{process.pid}/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


class Hit(NamedTuple):
    at: float
    path: str


class Nginx:
    """The target. It responds with 200, or with 503 under /flaky/GROUP/ after `fail`. Its log counts the probes.

    Under /limited/ it serves 400 requests a second, after a burst of 100, and fails with group 0. Under /partial/GROUP/,
    `fail` affects four requests in ten.
    """

    def __init__(self) -> None:
        self.directory = tempfile.TemporaryDirectory()
        self.home = Path(self.directory.name)
        self.ip = f"127.{os.getpid() % 200 + 20}.201.1"
        self.authority = self.home / "ca.pem"

    def __enter__(self) -> Self:
        key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 90"
        for line in (
            f"req -x509 {key} -subj /CN=bench -keyout ca.key -out ca.pem",
            (
                f"req -x509 {key} -subj /CN=target -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key "
                f"-addext subjectAltName=IP:{self.ip} -addext basicConstraints=CA:FALSE"
            ),
        ):
            subprocess.run(["openssl", *line.split()], cwd=self.home, capture_output=True, check=True)
        temporary = " ".join(f"{kind}_temp_path tmp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        (self.home / "nginx.conf").write_text(f"""
            daemon off; master_process off; pid pid; worker_rlimit_nofile 16384;
            events {{ worker_connections 8192; }}
            http {{
              {temporary}
              log_format probes '$msec $uri $connection_requests $ssl_session_reused';
              access_log log probes buffer=256k flush=500ms;
              ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.3; ssl_ecdh_curve X25519;
              limit_req_zone $server_addr zone=limited:1m rate=400r/s;
              split_clients $request_id $is_unlucky {{ 40% 1; * 0; }}
              server {{
                listen {self.ip}:8080-8089 backlog=4096; listen {self.ip}:8443 ssl backlog=4096;
                location / {{ return 200 ok; }}
                location ~ ^/flaky/(\\d+)/ {{ if (-f {self.home}/failing-$1) {{ return 503; }} return 200 ok; }}
                location ~ ^/partial/(\\d+)/ {{
                  set $fails 0;
                  if (-f {self.home}/failing-$1) {{ set $fails $is_unlucky; }}
                  if ($fails) {{ return 503; }}
                  return 200 ok;
                }}
                location /limited/ {{
                  if (-f {self.home}/failing-0) {{ return 503; }}
                  limit_req zone=limited burst=100 nodelay; empty_gif;
                }}
              }}
            }}""")
        self.process = subprocess.Popen(["nginx", "-p", self.home, "-c", "nginx.conf", "-e", "errors"])
        wait_until(self.answers)
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()
        self.directory.cleanup()

    def answers(self) -> bool:
        try:
            return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(self.url("http")).status == 200
        except OSError:
            return False

    def url(self, scheme: str, port_index: int = 0) -> str:
        """HTTP uses ten ports: with 15,000 connections to one, the kernel is slow to find a free source port."""
        return f"{scheme}://{self.ip}:{8443 if scheme == 'https' else 8080 + port_index % 10}"

    def fail(self, failing: bool, group: int = 0) -> None:
        flag = self.home / f"failing-{group}"
        flag.touch() if failing else flag.unlink()

    def hits(self, start: float, end: float) -> list[Hit]:
        """Returns a period's requests and empties the log. Each must have had a new connection and a full handshake."""
        time.sleep(0.7)
        rows = [row for row in map(str.split, (self.home / "log").read_text().splitlines()) if len(row) == 4]
        os.truncate(self.home / "log", 0)
        assert all(requests == "1" and reused != "r" for _, _, requests, reused in rows), "a connection was reused"
        return [Hit(float(at), path) for at, path, _, _ in rows if start <= float(at) < end]


def on_time(hits: list[Hit], interval: float, start: float, end: float) -> int:
    """How many of the probes from `start` to `end` came one interval after another probe of the same check."""
    by_check = collections.defaultdict(list)
    for at, path in hits:
        by_check[path].append(at)
    count = 0
    for times in by_check.values():
        for at in times:
            earlier = times[bisect.bisect_left(times, at - interval - TOLERANCE)]
            count += start <= at < end and earlier <= at - interval + TOLERANCE
    return count


class LoadedCluster(Qu):
    """Three voters that trust nginx's CA."""

    def __init__(self, binary: str, nginx: Nginx, serves_http: bool = False) -> None:
        super().__init__(binary)
        self.nginx, self.serves_http = nginx, serves_http

    def env(self, host: int) -> dict[str, str]:
        pages = {"QUPTIME_HTTP_ADDR": f"{self.ips[host]}:9902", "QUPTIME_PUBLIC_ADDR": f"{self.ips[host]}:9903"}
        return {**super().env(host), "SSL_CERT_FILE": str(self.nginx.authority), **(pages if self.serves_http else {})}

    def settle(self) -> int:
        wait_until(lambda: all(self.leader(host) for host in range(3)))
        time.sleep(1)
        return 0

    @property
    def daemons(self) -> list[Process]:
        return [self.processes[host] for host in range(3)]

    def load(self, targets: list[str], options: str, first: int = 0) -> float:
        """Adds the checks by an edit of cluster.yaml, and returns the seconds until the edit was applied."""
        file, started = Path(self.home.name) / "0/cluster.yaml", time.monotonic()
        row = "    - {{name: c{}, type: http, target: '{}', {}}}\n"
        rows = "".join(row.format(at, target, options) for at, target in enumerate(targets, first))
        text = file.read_text()
        file.write_text(text.replace("checks: []\n", "checks:\n").replace("checks:\n", f"checks:\n{rows}"))
        version = int(text.split()[1])
        wait_until(lambda: self.status(2)["config_version"] > version, pause=0.1)
        return time.monotonic() - started

    def count(self, state: str) -> int:
        return self.run_cli(0, "check list").stdout.count(f"  {state} ".encode())

    def await_count(self, state: str, count: int) -> None:
        wait_until(lambda: self.count(state) == count, pause=1 + count / 10_000, timeout=240)
