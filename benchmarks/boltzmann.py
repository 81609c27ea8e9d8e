"""The partition function of a trained Boltzmann machine, beside the usual hand-written loop.

Every row has the same chains and steps, and so the same calls. A step of the loop is a sweep of
block Gibbs, which needs the hidden units. torchmis sees only the density of the visible ones,
unless it is given that sweep as a `Transition`.
Pilots and training are timed apart, and their calls are not counted.
"""

import argparse
import logging
import time
import warnings
from functools import partial

import pytorch_lightning as pl
import torch
from torch.distributions import Bernoulli, Categorical, Independent
from torch.nn.functional import softplus

import torchmis as tm
from torchmis.problems.discrete import BlockGibbs, BoltzmannMachine


def trained(visible, hidden=16, patterns=8, steps=300):
    """By persistent contrastive divergence, on noisy copies of a few patterns."""
    torch.manual_seed(0)
    chances = 0.15 + 0.7 * (torch.rand(patterns, visible) < 0.3)
    data, model = torch.bernoulli(chances.repeat(250, 1)), BoltzmannMachine(visible, hidden, 0.01)
    model.visible_bias.data = data.mean(0).logit()
    chains, optimiser = data[:64], torch.optim.SGD(model.parameters(), 0.03)
    for rows in torch.randint(len(data), (steps, 64)):
        chains = model.gibbs(chains)
        optimiser.zero_grad()
        (model(chains).mean() - model(data[rows]).mean()).backward()
        optimiser.step()
    return model.requires_grad_(False), data


def by_hand(model, steps, chains):
    """Each chain's log-weight, from the machine with its weights scaled by β."""
    weights, visible, hidden = model.weights, model.visible_bias, model.hidden_bias
    x = torch.bernoulli(visible.sigmoid().expand(chains, -1))
    total = softplus(visible).sum().double() + softplus(0 * hidden).sum()
    for step in range(1, steps + 1):
        fields, beta = x @ weights + hidden, step / steps
        total = total + (softplus(beta * fields) - softplus((step - 1) / steps * fields)).sum(1)
        units = torch.bernoulli((beta * fields).sigmoid())
        x = torch.bernoulli((beta * units @ weights.mT + visible).sigmoid())
    return total


def learned(model, start, steps, training_steps):
    estimator = tm.ModifiedAIS(schedule=tm.LearnedSchedule(steps), move=tm.DiscreteGibbs(1))
    options = {"lr": 0.02, "seed": 0, "validation_replicates": 64}
    module = tm.EstimationModule(model, start, estimator, 32, 4, **options)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    pl.Trainer(max_steps=training_steps, enable_model_summary=False, **quiet).fit(module)
    return estimator.schedule.temperatures().detach()


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"visible": 196, "steps": 100, "replicates": 100, "training": 75}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options, size = parser.parse_args(), 32
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    (model, data), steps = trained(options.visible), options.steps
    start, exact = Independent(Bernoulli(logits=model.visible_bias), 1), model.log_z()
    products = Independent(Bernoulli(0.75 * data.mean(0) + 0.25 * data), 1)
    on_data = tm.Mixture(Categorical(torch.ones(len(data))), products)

    def report(name, log_z, seconds, apart=0.0):
        error = float(log_z.logsumexp(0) - torch.tensor(len(log_z)).log()) - exact
        times = f"{seconds:.1f} s + {apart:.1f} s"
        print(f"{name:24} variance {log_z.var():.3f}, error {error:+.3f}, {times}")

    chains, seconds = timed(lambda: by_hand(model, steps, size * options.replicates))
    report("by hand", chains.view(-1, size).logsumexp(1) - torch.tensor(size).log(), seconds)
    with_block_gibbs(model, start, exact, steps, size)
    schedule, training = timed(lambda: learned(model, start, steps, options.training))
    rows = {
        "equal steps": (start, steps, 0),
        "adaptive temperatures": (start, tm.AdaptiveSchedule(steps), 0),
        "learned temperatures": (start, schedule, training),
        "pool on the data": (on_data, steps, 0),
    }
    for name, (proposal, temperatures, apart) in rows.items():
        estimator = tm.ModifiedAIS(schedule=temperatures, move=tm.DiscreteGibbs(1))
        arguments = (model, proposal, estimator, size)
        _, pilots = timed(lambda given=arguments: tm.estimate(*given, 1, seed=0))
        result, seconds = timed(lambda given=arguments: tm.estimate(*given, options.replicates, 0))
        report(name, result.replicate_log_z, seconds - pilots, apart + pilots)
    result, seconds = timed(lambda: tm.partition_function(model, start, seed=0))
    each = result.std_error**2 * result.num_calls / (size * steps)
    error = result.log_z - exact
    print(f"{'partition_function':24} variance {each:.3f}, error {error:+.3f}, {seconds:.1f} s")


def with_block_gibbs(model, start, exact, steps, size):
    """`partition_function` with all its pilots and checks, and the loop for as many calls."""
    for tolerance in (0.02, 0.01, 0.005):
        call = partial(tm.partition_function, model, start, tolerance, move=BlockGibbs(model))
        result, seconds = timed(partial(call, seed=0))
        replicates = result.num_calls // (size * steps)
        # In the blocks that make it fastest.
        loops = [partial(by_hand, model, steps, 16 * size)] * round(replicates / 16)
        chains, theirs = timed(lambda given=loops: torch.cat([loop() for loop in given]))
        print(
            f"block Gibbs to {tolerance}: variance {result.std_error**2 * replicates:.3f} against "
            f"{chains.view(-1, size).logsumexp(1).var():.3f}, error {result.log_z - exact:+.3f}, "
            f"{result.num_calls:,} calls, {seconds:.1f} s against {theirs:.1f} s"
        )


if __name__ == "__main__":
    main()
