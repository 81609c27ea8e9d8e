"""`torchmis check`."""

import platform
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torchmis
from torchmis.cli.errors import ConfigError, unknown
from torchmis.cli.exact_cases import CASES, Outcome
from torchmis.cli.isolation import Row, Tasks, run_apart
from torchmis.cli.settings import Check
from torchmis.ops.native.cuda import cuda_kernel

Trial = Callable[[torch.device], Outcome]


def run_check(settings: Check, device: torch.device, out: Path | None) -> int:
    """Print a row for each case, and return 1 if any fails."""
    if out is not None:
        raise ConfigError("check only prints its report, so it takes no --out")
    if settings.only is not None and settings.only not in CASES:
        raise unknown("check", settings.only, CASES)
    tasks: Tasks = {"machine": partial(describe, device)}
    for name in CASES if settings.only is None else [settings.only]:
        tasks[name] = partial(judge, CASES[name].run, device, beside_cpu=True)
        if settings.compile and CASES[name].compiles:
            tasks[f"{name}, compiled"] = partial(judge_compiled, CASES[name].run, device)
    failures = 0
    for name, row in run_apart(tasks):
        print(row.line(name), flush=True)
        failures += row.failed
    print(f"{failures or 'No'} checks failed. Please send us this whole report.")
    return int(bool(failures))


def describe(device: torch.device) -> Row:
    """The versions, the device and the kernels."""
    facts = [f"torchmis {torchmis.__version__}", f"torch {torch.__version__}"]
    facts += [f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"]
    facts += [f"cpu: {torchmis.cpu_kernel()}"]
    if device.type == "cuda":
        facts += [f"{device}: {torch.cuda.get_device_name(device)}, {cuda_kernel(device)}"]
    return Row("", "; ".join(facts))


def judge(trial: Trial, device: torch.device, beside_cpu: bool = False) -> Row:
    """The error of log Z, and the seconds. A first run also pays for imports and for kernels."""
    outcome, seconds = timed(partial(trial, device), device)
    text = f"error {outcome.error:+.4f} ± {outcome.std_error:.4f}, {seconds:.2f} s"
    if beside_cpu and device.type != "cpu":
        places = (device, torch.device("cpu"), torch.device("cpu"))
        again, *on_cpu = (timed(partial(trial, place), place)[1] for place in places)
        text += f", then {again:.2f} s; {min(on_cpu):.2f} s on the CPU"
    return Row("ok" if outcome.is_right else "WRONG" if outcome.reliable else "FLAGGED", text)


def judge_compiled(run: Callable[..., Outcome], device: torch.device) -> Row:
    """With `compile=True`, which may not fall back."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "compile=True failed")
        return judge(partial(run, compile=True), device)


def timed(work: Callable[[], Any], device: torch.device) -> tuple[Any, float]:
    """Its outcome, and the seconds until the device has finished."""
    wait = torch.get_device_module(device).synchronize
    wait(device)
    start, outcome = time.perf_counter(), work()
    wait(device)
    return outcome, time.perf_counter() - start
