"""The balance heuristic and ModifiedAIS in jitted JAX, for estimators.py to time."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp

jax.config.update("jax_enable_x64", True)


def estimators(means, num_samples, replicates, temperatures, steps, step_size, batches=None):
    """Functions that return log Z, one for each size of batch. One temperature is plain BH.

    By default the replicates go all at once, and one by one, which is a batch of `None`.
    """
    means = jnp.asarray(means)
    size, dim = means.shape
    constant = dim / 2 * math.log(2 * math.pi)

    def replicate(key):
        label_key, draw_key, move_key = jax.random.split(key, 3)
        centres = means[jax.random.randint(label_key, (num_samples,), 0, size)]

        def evaluate(x):
            """log q of the own component, and log(N w)."""
            pairs = -jnp.sum((x[:, None] - centres) ** 2, -1) / 2
            log_ratio = -jnp.sum(x**2, -1) / 2 - logsumexp(pairs, 1) + math.log(num_samples)
            return -jnp.sum((x - centres) ** 2, -1) / 2 - constant, log_ratio

        def temperature(carry, inputs):
            (state, total), (gamma, key) = carry, inputs

            def step(state, key):
                (x, own, ratio), (noise_key, accept_key) = state, jax.random.split(key)
                y = x + step_size * jax.random.normal(noise_key, x.shape, x.dtype)
                new_own, new_ratio = evaluate(y)
                threshold = jnp.log(jax.random.uniform(accept_key, own.shape, x.dtype))
                accept = threshold < new_own - own + gamma * (new_ratio - ratio)
                x = jnp.where(accept[:, None], y, x)
                return (x, jnp.where(accept, new_own, own), jnp.where(accept, new_ratio, ratio)), 0

            state, _ = jax.lax.scan(step, state, jax.random.split(key, steps))
            return (state, total + state[2] / temperatures), 0

        x = centres + jax.random.normal(draw_key, centres.shape, means.dtype)
        state = (x, *evaluate(x))
        total = state[2] / temperatures
        if temperatures > 1:
            gammas = jnp.arange(1, temperatures, dtype=means.dtype) / temperatures
            keys = jax.random.split(move_key, temperatures - 1)
            (_, total), _ = jax.lax.scan(temperature, (state, total), (gammas, keys))
        return logsumexp(total) - math.log(num_samples)

    def whole(batch):
        @jax.jit
        def run(seed):
            keys = jax.random.split(jax.random.key(seed), replicates)
            return logsumexp(jax.lax.map(replicate, keys, batch_size=batch)) - math.log(replicates)

        compiled = run.lower(0).compile()
        return lambda: float(compiled(0))

    return [whole(batch) for batch in batches or (replicates, None)]
