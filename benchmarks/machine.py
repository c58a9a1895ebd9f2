"""The hardware, the libraries and the memory in use."""

import math
import os
import platform
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from threadpoolctl import threadpool_info

import lipopt as lo

LIBRARIES = ("numpy", "scipy", "osqp", "clarabel", "scs", "cvxpy", "scikit-learn", "casadi", "unopy", "pyomo")


def _linux_field(file: str, name: str) -> str:
    """The value of a `name: value` line in /proc, or nothing on another system."""
    with suppress(OSError):
        for line in Path("/proc", file).read_text().splitlines():
            key, _, value = line.partition(":")
            if key.strip() == name:
                return value.strip()
    return ""


def _megabytes(file: str, name: str) -> float:
    kilobytes = _linux_field(file, name)
    return int(kilobytes.split()[0]) / 1024 if kilobytes else math.nan


def peak_megabytes() -> float:
    """Of this process so far, on Linux. `getrusage` will not do, since a child inherits its parent's peak."""
    return _megabytes("self/status", "VmHWM")


def blas_threads() -> int:
    return max((pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=1)


def describe() -> list[str]:
    hardware = [_linux_field("cpuinfo", "model name") or platform.processor(), f"{os.cpu_count()} cores"]
    if (memory := _megabytes("meminfo", "MemTotal")) > 0:
        hardware.append(f"{memory / 1024:.0f} GB")
    libraries = [f"Python {platform.python_version()}", f"lipopt {lo.__version__}"]
    for name in LIBRARIES:
        with suppress(PackageNotFoundError):
            libraries.append(f"{name} {version(name)}")
    pools = {
        f"{pool['internal_api']} {pool['version']} on {pool['num_threads']} thread"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    return [
        f"Hardware: {', '.join(hardware)}, {platform.system()} {platform.machine()}",
        f"Libraries: {', '.join([*libraries, *sorted(pools)])}",
    ]
