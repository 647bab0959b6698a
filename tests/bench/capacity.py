#!/usr/bin/env python3
"""Measures how far shared checks scale. It needs nginx and openssl, and `million` needs 10 GiB and 25 minutes.

usage: [CHECKS=1000000] [INTERVAL=600] capacity.py QU [million|commands|results]...

QU is the binary to measure. Use target/dist/qu, from `cargo build --profile dist`. Release 0.4.0 can run `commands`
and `results`, without sharing.
"""

import collections
import contextlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from failover import wait_until
from harness import TOLERANCE, LoadedCluster, Nginx, cpu_seconds, mebibytes

CHECKS = int(os.environ.get("CHECKS", "1000000"))
INTERVAL = int(os.environ.get("INTERVAL", "600"))
CHECKS_PER_FILE = 25_000
# One check in this many is in each of the groups that can be made to fail.
GROUPS = 100
WINDOW = 60
WORKERS = 4
RESIDENT = "VmRSS"


def write_checks(qu: LoadedCluster, numbers: range, options: str) -> Path:
    file = Path(qu.home.name) / "checks.yaml"
    with file.open("w") as out:
        for number in numbers:
            target = f"{qu.nginx.url('http', number // GROUPS)}/flaky/{number % GROUPS}/{number}"
            out.write(
                f"---\napiVersion: quptime.io/v1alpha1\nkind: UptimeCheck\nmetadata: {{name: c{number}}}\n"
                f"spec: {{type: http, target: '{target}', {options}}}\n"
            )
    return file


def measure(qu: LoadedCluster, line: str) -> str:
    """Runs a command, and describes its time, its peak memory and its CPU time."""
    start = time.monotonic()
    process = subprocess.Popen([qu.binary, *line.split()], env=qu.env(0), stdout=subprocess.DEVNULL)
    # The peak that `wait4` reports includes the memory of this script, from before the command was executed.
    peak = 0.0
    while (ended := os.wait4(process.pid, os.WNOHANG))[0] == 0:
        with contextlib.suppress(IndexError):
            peak = mebibytes(process)
        time.sleep(0.005)
    _, status, usage = ended
    assert status == 0, line
    cpu = usage.ru_utime + usage.ru_stime
    return f"{time.monotonic() - start:.1f} s, {peak:.0f} MiB and {cpu:.1f} s of CPU"


def load(qu: LoadedCluster, numbers: range, options: str) -> None:
    for first in numbers[::CHECKS_PER_FILE]:
        file = write_checks(qu, range(first, min(first + CHECKS_PER_FILE, numbers.stop)), options)
        measure(qu, f"apply -f {file}")


def share(qu: LoadedCluster) -> str:
    return "one prober each" if qu.run_cli(0, "cluster probers set 1").returncode == 0 else "not shared"


def peaks(qu: LoadedCluster) -> str:
    return ", ".join(f"{mebibytes(daemon):.0f}" for daemon in qu.daemons)


def shares_of_a_core(qu: LoadedCluster, seconds: float) -> str:
    before = [cpu_seconds(daemon) for daemon in qu.daemons]
    time.sleep(seconds)
    return ", ".join(f"{(cpu_seconds(daemon) - cpu) / seconds:.1%}" for daemon, cpu in zip(qu.daemons, before))


def seconds_to_notification(qu: LoadedCluster, group: int) -> float:
    """Makes a group fail, and waits until one of its checks has been notified."""
    start = time.monotonic()
    qu.nginx.fail(True, group)
    wanted = f"/hook/{group} ".encode()
    wait_until(
        lambda: wanted in (qu.nginx.home / "log").read_bytes(),
        pause=0.2,
        timeout=INTERVAL * 2,
    )
    return time.monotonic() - start


def million(qu: LoadedCluster) -> None:
    share(qu)
    term, start = qu.status(0)["term"], time.monotonic()
    load(qu, range(CHECKS), f"interval: {INTERVAL}s")
    print(
        f"  {CHECKS} checks added in {time.monotonic() - start:.0f} s, peak MiB {peaks(qu)}",
        flush=True,
    )

    # Each check whose slot is in the first window must be probed again one interval later.
    start = time.time() + 5
    time.sleep(5 + WINDOW)
    first = collections.defaultdict(list)
    for at, path in qu.nginx.hits(start, start + WINDOW):
        first[path].append(at)
    time.sleep(start + INTERVAL - 2 - time.time())
    qu.nginx.hits(0, 0)
    shares = shares_of_a_core(qu, start + INTERVAL + WINDOW + 1 - time.time())
    second = qu.nginx.hits(start + INTERVAL, start + INTERVAL + WINDOW)
    punctual = sum(any(abs(at - INTERVAL - earlier) <= TOLERANCE for earlier in first[path]) for at, path in second)
    print(
        f"  {punctual / (CHECKS * WINDOW / INTERVAL):.2%} on time, {qu.status(0)['term'] - term} elections, "
        f"share of a core {shares}, peak MiB {peaks(qu)}",
        flush=True,
    )

    for group in (1, 2):
        qu.run_cli(
            0,
            f"alert add webhook hook{group} --url {qu.nginx.url('http')}/hook/{group}",
        ).check_returncode()
        target = f"{qu.nginx.url('http')}/flaky/{group}/watched"
        qu.run_cli(
            0,
            f"check add http watched{group} {target} --interval 1s --alerts hook{group}",
        ).check_returncode()
    time.sleep(3)
    took = seconds_to_notification(qu, 1)
    print(
        f"  with 1% of the checks failing, one with a 1 s interval was notified after {took:.1f} s",
        flush=True,
    )

    start = time.monotonic()
    qu.processes[0].kill()
    wait_until(lambda: qu.write(1))
    failover = time.monotonic() - start
    took = seconds_to_notification(qu, 2)
    print(f"  after kill -9: a write after {failover:.2f} s, and a new outage notified {took:.1f} s later")
    time.sleep(20)
    survivors = ", ".join(f"{mebibytes(daemon):.0f}" for daemon in qu.daemons[1:])
    print(
        f"  peak MiB of the other two {survivors}, {qu.status(1)['term'] - term} elections in all",
        flush=True,
    )
    for group in (1, 2):
        qu.nginx.fail(False, group)
    maintenance(qu)


def maintenance(qu: LoadedCluster) -> None:
    """Restarts the voter that was killed, reads all checks, and then restores them into an empty cluster."""
    home = Path(qu.home.name)

    def seconds_to_catch_up() -> float:
        start, version = time.monotonic(), qu.status(1)["config_version"]
        qu.start(0)
        wait_until(lambda: qu.status(0).get("config_version", 0) >= version, pause=0.5, timeout=600)
        return time.monotonic() - start

    print(f"  a restarted voter has caught up after {seconds_to_catch_up():.0f} s", flush=True)
    qu.processes[0].kill()
    qu.processes[0].wait()
    shutil.rmtree(home / "0")
    print(f"  one without its disk, after {seconds_to_catch_up():.0f} s; peak MiB {peaks(qu)}", flush=True)
    term, backup = qu.status(1)["term"], qu.nginx.home / "backup"
    for line in ("check list", "status -o json", "export", f"backup {backup}"):
        print(f"  qu {line}: {measure(qu, line)}; peak MiB {peaks(qu)}", flush=True)
    print(f"  {qu.status(1)['term'] - term} elections; the backup has {backup.stat().st_size >> 20} MiB", flush=True)

    for host, process in qu.processes.items():
        process.kill()
        process.wait()
        shutil.rmtree(home / str(host))
    with LoadedCluster(qu.binary, qu.nginx) as empty:
        took = measure(empty, f"restore -y {backup}")
        count = empty.run_cli(0, "check list").stdout.count(b"\n") - 1
        print(f"  qu restore of {count} checks: {took}; peak MiB {peaks(empty)}", flush=True)


def commands(qu: LoadedCluster) -> None:
    print(f"  100,000 checks every 60 s, {share(qu)}")
    file = write_checks(qu, range(100_000), "interval: 60s")
    print(
        f"  qu apply: {measure(qu, f'apply -f {file}')}; peak MiB {peaks(qu)}",
        flush=True,
    )
    time.sleep(65)
    print(f"  share of a core {shares_of_a_core(qu, 15)}; peak MiB {peaks(qu)}")
    print(f"  resident MiB {', '.join(f'{mebibytes(daemon, field=RESIDENT):.0f}' for daemon in qu.daemons)}")
    for line in ("export", "check list"):
        print(f"  qu {line}: {measure(qu, line)}", flush=True)


def results(qu: LoadedCluster) -> None:
    """Probe nodes send ever more results. They have a low priority, because they stand for other hosts."""
    is_shared = share(qu) != "not shared"
    credential = qu.run_cli(0, "enroll create --role probe --location far").stdout.decode().strip()
    for number in range(WORKERS):
        settings = {
            "QUPTIME_NODE_ID": f"probe-{number}",
            "QUPTIME_PROBE_CREDENTIAL": credential,
        }
        qu.spawn(
            3 + number,
            ["nice", "-n5", qu.binary, "serve", "--role", "probe"],
            {**qu.env(0), **settings},
        )
    time.sleep(3)
    added = 0
    for rate in (1000, 10_000):
        checks = rate * 10 // (1 if is_shared else WORKERS)
        load(qu, range(added, checks), "interval: 10s, locations: [far]")
        added = checks
        time.sleep(30)
        start, before = time.time(), cpu_seconds(qu.daemons[0])
        time.sleep(20)
        used, probes = (
            cpu_seconds(qu.daemons[0]) - before,
            len(qu.nginx.hits(start, start + 20)),
        )
        print(
            f"  {probes / 20:.0f} probes a second: the master takes {used / 20:.2%} of a core",
            flush=True,
        )


def main() -> None:
    parts = {"million": million, "commands": commands, "results": results}
    for part in sys.argv[2:] or parts:
        print(part, flush=True)
        with Nginx() as nginx, LoadedCluster(os.path.abspath(sys.argv[1]), nginx) as qu:
            parts[part](qu)


if __name__ == "__main__":
    main()
