"""The root-mean-square error of log Ẑ from 64 particles, after training.

`paths` trains `Langevin` with its schedule and its start, for 16 gradients a particle.
`objectives` compares objectives and rates, for a start, a flow and a transition.
"""

import argparse
import time
import warnings

import torch

import torchmis as tm
from benchmarks.models.samplers import TARGETS
from torchmis.training.trainer import local_trainer

PARTICLES, TEMPERATURES, REPLICATES, FRESH_REPLICATES = 64, 16, 4, 400


def start(dim, learn=("means", "covariance")):
    return tm.LearnableMixture(torch.zeros(1, dim, dtype=torch.float64), 1.0, learn=learn)


def langevin(drift):
    return tm.ModifiedAIS(schedule=tm.LearnedSchedule(TEMPERATURES), move=tm.Langevin(drift))


def train(name, proposal, estimator, steps, **options):
    """The calls that it took, with its pilots and validations."""
    calls = 0

    def counted(x):
        nonlocal calls
        calls += len(x)
        return TARGETS[name][0](x)

    module = tm.EstimationModule(counted, proposal, estimator, PARTICLES, REPLICATES, **options)
    local_trainer(torch.device("cpu"), max_steps=steps).fit(module)
    return calls


def error(name, proposal, estimator):
    log_target, _, log_z = TARGETS[name]
    result = tm.estimate(log_target, proposal, estimator, PARTICLES, FRESH_REPLICATES, seed=1)
    return float((result.replicate_log_z - log_z).square().mean().sqrt())


def paths(name, seed):
    dim = TARGETS[name][1]
    adaptive = tm.ModifiedAIS(schedule=tm.AdaptiveSchedule(TEMPERATURES), move=tm.MALA(1))
    print(f"{name}: untrained, adaptive {error(name, start(dim), adaptive):.3g}", flush=True)
    for drift in (True, False):
        pool, estimator, began = start(dim), langevin(drift), time.perf_counter()
        calls = train(name, pool, estimator, 600, seed=seed)
        seconds, ours = time.perf_counter() - began, error(name, pool, estimator)
        theirs = error(name, pool, adaptive)
        saved = PARTICLES * TEMPERATURES * ((theirs / ours) ** 2 - 1)  # calls, at equal error
        print(
            f"  drift={drift}: {ours:.3g}; adaptive from this start {theirs:.3g}; {calls:,} calls "
            f"in {seconds:.0f} s, repaid after {calls / saved:.0f} estimates",
            flush=True,
        )


def objectives(name, seed):
    import zuko

    dim = TARGETS[name][1]
    kinds = {
        "means": lambda: (start(dim, "means"), None),
        "means and scale": lambda: (start(dim, ("means", "scale")), None),
        "means and covariance": lambda: (start(dim), None),
        "flow": lambda: (zuko.flows.NICE(dim, transforms=4).double(), None),
        "transition": lambda: (start(dim, ()), langevin(True)),
    }
    for kind, build in kinds.items():
        rates = (0.03, 0.1, 0.3, 3.0) if kind == "flow" else (0.1,)
        for objective in ("log_weights", "kl"):
            errors = []
            for lr in rates:
                torch.manual_seed(seed)
                train(name, *(parts := build()), 200, objective=objective, lr=lr, seed=seed)
                errors.append(f"{error(name, *parts):.3g} at lr {lr}")
            print(f"{name}, {kind}, {objective}: {', '.join(errors)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["paths", "objectives"])
    parser.add_argument("targets", nargs="*", default=list(TARGETS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.targets:
        {"paths": paths, "objectives": objectives}[options.table](name, options.seed)


if __name__ == "__main__":
    main()
