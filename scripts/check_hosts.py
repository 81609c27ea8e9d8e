"""Run `torchrun` across two hosts, which are network namespaces that this script makes and removes.

It needs root, and `ip` from iproute2. The jobs are an exact and a noisy likelihood, a process that
dies, a link that goes down, and the resumption of both from their checkpoints.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

import torchmis as tm
from torchmis.problems import bayesian

ADDRESSES, PORT = ("192.0.2.1", "192.0.2.2"), 29500
HOSTS = [f"torchmis-{os.getpid()}-{rank}" for rank in (0, 1)]
LIKELIHOOD, PRIOR, LOG_Z = bayesian.neal_mixture()


def job(kind: str, name: str) -> None:
    """What each process runs."""
    rank, batches = os.environ["RANK"], 0

    def likelihood(x: torch.Tensor) -> torch.Tensor:
        nonlocal batches
        batches += 1
        if rank == "1" and batches == 40 and kind == "dies":
            os.kill(os.getpid(), signal.SIGKILL)
        if rank == "1" and batches == 40 and kind == "cut":
            ip("link", "set", "wire", "down")
        return LIKELIHOOD(x) + (0.3 * torch.randn(len(x)) - 0.045 if kind == "noisy" else 0)

    tm.evidence(likelihood, PRIOR, seed=0, checkpoint=f"{name}.pt").save(f"{name}-{rank}.out")


def ip(*arguments: str) -> None:
    subprocess.run(["ip", *arguments], check=True)


@contextlib.contextmanager
def two_hosts():
    """They are joined to each other, and to nothing else."""
    with contextlib.ExitStack() as cleanup:
        for host in HOSTS:
            ip("netns", "add", host)
            cleanup.callback(ip, "netns", "delete", host)
        ends = [("name", "wire", "netns", host) for host in HOSTS]
        ip("link", "add", *ends[0], "type", "veth", "peer", *ends[1])
        for host, address in zip(HOSTS, ADDRESSES, strict=True):
            ip("-n", host, "address", "add", f"{address}/24", "dev", "wire")
            ip("-n", host, "link", "set", "lo", "up")
        yield


def launch(folder: Path, *arguments: str) -> list[tuple[int, str]]:
    """Each host's exit status and messages. The hosts share no files."""
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "wire", "TORCHMIS_TIMEOUT": "15"}
    running = []
    for rank, host in enumerate(HOSTS):
        (folder / host).mkdir(exist_ok=True)
        ip("-n", host, "link", "set", "wire", "up")
        command = ["ip", "netns", "exec", host, sys.executable, "-m", "torch.distributed.run"]
        command += ["--nnodes=2", f"--node-rank={rank}", f"--master-addr={ADDRESSES[0]}"]
        command += [f"--master-port={PORT}", str(Path(__file__).resolve()), *arguments]
        options = {"cwd": folder / host, "env": environment, "stderr": subprocess.PIPE}
        running.append(subprocess.Popen(command, text=True, **options))
    try:
        messages = [process.communicate(timeout=200)[1] for process in running]
    finally:
        for process in running:
            process.terminate()
    return [(process.returncode, text) for process, text in zip(running, messages, strict=True)]


def finishes(folder: Path, kind: str, name: str) -> tm.Result:
    for status, messages in launch(folder, kind, name):
        assert status == 0, messages
    first, second = (tm.Result.load(folder / HOSTS[at] / f"{name}-{at}.out") for at in (0, 1))
    assert first.scalars() == second.scalars()
    assert first.reliable, first
    assert abs(first.log_z - LOG_Z) < 4 * first.std_error, first
    print(f"{name}: both hosts give {first.log_z - LOG_Z:+.4f} ± {first.std_error:.4f}", flush=True)
    return first


def main() -> None:
    with two_hosts(), tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        unbroken = finishes(folder, "exact", "exact")
        finishes(folder, "noisy", "noisy")
        for kind in ("dies", "cut"):
            (status, messages), (other, _) = launch(folder, kind, kind)
            assert 0 not in (status, other)
            assert "lost touch with another" in messages, messages
            print(f"{kind}: both hosts stop, and the first says why", flush=True)
            assert finishes(folder, "exact", kind).scalars() == unbroken.scalars()


if __name__ == "__main__":
    job(*sys.argv[1:]) if sys.argv[1:] else main()
