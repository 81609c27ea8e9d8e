"""`evidence` beside NUTS followed by bridge sampling, on the same NumPyro models.

NUTS has its defaults, in four chains, and its gradients include the warm-up. The bridge is that of
`benchmarks.stan`. Usage: python -m benchmarks.everyday [--seeds N] [MODEL ...]
"""

import argparse
import time

import jax
import numpy as np
import numpyro
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import potential_energy

import torchmis as tm
from benchmarks.models.libraries.everyday import LOG_Z, in_numpyro
from benchmarks.stan import bridge

TOLERANCE, CHAINS, DRAWS = 0.05, 4, 1000


def with_torchmis(model, seed):
    result = tm.evidence(tm.from_numpyro(model), tolerance=TOLERANCE, seed=seed, progress=False)
    return result.log_z if result.reliable else np.nan, result.num_calls


def with_nuts(model, seed):
    options = {"num_chains": CHAINS, "chain_method": "sequential", "progress_bar": False}
    sampler = MCMC(NUTS(model), num_warmup=DRAWS, num_samples=DRAWS, **options)
    key, fields = jax.random.key(seed), ("num_steps",)
    sampler.warmup(key, extra_fields=fields, collect_warmup=True)
    gradients = int(sampler.get_extra_fields()["num_steps"].sum())
    sampler.run(sampler.post_warmup_state.rng_key, extra_fields=fields)
    gradients += int(sampler.get_extra_fields()["num_steps"].sum())
    draws = sampler.get_samples()
    unconstrained = jax.vmap(lambda one: numpyro.infer.util.unconstrain_fn(model, (), {}, one))(
        draws
    )
    _, unravel = ravel_pytree(jax.tree.map(lambda part: part[0], unconstrained))
    x = np.asarray(jax.vmap(lambda one: ravel_pytree(one)[0])(unconstrained))
    energy = jax.jit(jax.vmap(lambda at: potential_energy(model, (), {}, unravel(at))))
    log_z = bridge(
        lambda at: np.nan_to_num(-energy(at), nan=-np.inf), x, np.random.default_rng(seed)
    )
    return log_z, gradients + len(x)


def measured(method, name, seed):
    jax.clear_caches()  # compiled code would pile up until no more could be mapped
    return method(in_numpyro(name), seed)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(LOG_Z))
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    numpyro.enable_x64()
    print("| Model | Method | Root-mean-square error | Gradients | Seconds |\n" + "|---" * 5 + "|")
    for name in options.models:
        for label, method in (("torchmis", with_torchmis), ("NUTS and a bridge", with_nuts)):
            start = time.perf_counter()
            found = [measured(method, name, seed) for seed in range(options.seeds)]
            seconds, (log_z, calls) = time.perf_counter() - start, np.array(found).T
            error = np.sqrt(np.mean((log_z - LOG_Z[name]) ** 2))
            cells = (
                name,
                label,
                f"{error:.2f}",
                f"{calls.mean():,.0f}",
                round(seconds / len(found)),
            )
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
