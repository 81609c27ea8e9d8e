"""Everyday posteriors with no exact evidence, on data from posteriordb (Magnusson et al.).

The values of log Z are from long runs of annealing by other code, and are good to about 0.03. That
of `seasons` is exact.
"""

import json

import numpy as np

from benchmarks.models.data_sets import DATA
from benchmarks.models.libraries.in_stan import PROGRAMS

LOG_Z = {"items": -943.01, "genes": -20.73, "crash": -81.84, "seasons": 194.91}
_FILES = {"items": "irt_2pl", "genes": "ovarian_100", "crash": "mcycle", "seasons": "uk_drivers"}


def data_of(name: str) -> dict[str, np.ndarray]:
    table = json.loads((DATA / "everyday" / f"{_FILES[name]}.json").read_bytes())
    return {column: np.array(values) for column, values in table.items()}


def in_stan(name: str):
    """`items` or `genes`: the program and its data."""
    data = data_of(name)
    rows, columns = data["x" if name == "genes" else "y"].shape
    return PROGRAMS / f"{name}.stan", data | {"rows_": rows, "columns_": columns}


def items_in_pymc():
    import pymc as pm

    answers = data_of("items")["y"]
    with pm.Model() as model:
        skill = pm.Normal("skill", 0, pm.HalfCauchy("skill_sd", 2), shape=answers.shape[1])
        slope = pm.LogNormal("slope", 0, pm.HalfCauchy("slope_sd", 2), shape=len(answers))
        level, spread = pm.Normal("level", 0, 5), pm.HalfCauchy("hardness_sd", 2)
        hardness = pm.Normal("hardness", level, spread, shape=len(answers))
        pm.Bernoulli("y", logit_p=slope[:, None] * (skill - hardness[:, None]), observed=answers)
    return model


def in_numpyro(name: str):
    """A model that takes no arguments."""
    import jax.numpy as jnp
    from numpyro import distributions as dist
    from numpyro import sample

    data = data_of(name)

    def normals(site, size, scale=1.0, mean=0.0):
        return sample(site, dist.Normal(mean, scale).expand([size]))

    def items():
        """Item response, with a slope and a hardness for each item."""
        questions, people = data["y"].shape
        spreads = [
            sample(f"{of}_sd", dist.HalfCauchy(2.0)) for of in ("skill", "slope", "hardness")
        ]
        skill, log_slope = (
            normals("skill", people, spreads[0]),
            normals("slope", questions, spreads[1]),
        )
        hardness = normals("hardness", questions, spreads[2], sample("level", dist.Normal(0, 5)))
        logits = jnp.exp(log_slope)[:, None] * (skill - hardness[:, None])
        sample("y", dist.Bernoulli(logits=logits), obs=data["y"])

    def genes():
        """Logistic regression under the regularised horseshoe."""
        size, slab = data["x"].shape[1], sample("slab", dist.InverseGamma(2.0, 2.0))
        scales = sample("tau", dist.HalfCauchy(0.02)) * sample(
            "local", dist.HalfCauchy(jnp.ones(size))
        )
        effects = normals("z", size) / jnp.sqrt(scales**-2 + 1 / (4 * slab))
        logits = sample("level", dist.Normal(0, 5)) + data["x"] @ effects
        sample("y", dist.Bernoulli(logits=logits), obs=data["y"])

    def crash():
        """Gaussian processes for the mean and the log of the noise, in a basis of sines."""
        edge = 1.5 * np.abs(data["time"]).max()

        def process(of, size):
            frequencies = np.arange(1, size + 1) * np.pi / (2 * edge)
            sines = np.sin(np.outer(data["time"] + edge, frequencies)) / np.sqrt(edge)
            length = sample(f"{of}_length", dist.LogNormal(-1.0, 0.7))
            spectrum = np.sqrt(2 * np.pi) * length * jnp.exp(-((length * frequencies) ** 2) / 2)
            weights = jnp.sqrt(spectrum + 1e-300) * normals(f"{of}_z", size)
            height = sample(f"{of}_height", dist.HalfNormal(1.0))
            return sample(f"{of}_level", dist.Normal(0, 1)) + height * sines @ weights

        mean, noise = process("mean", 40), jnp.exp(jnp.clip(process("noise", 20), -30, 30))
        sample(
            "y",
            dist.Normal(mean, noise),
            obs=(data["y"] - data["y"].mean()) / data["y"].std(ddof=1),
        )

    def seasons():
        """A random walk, an effect for each month, and two regressors."""
        walk = sample("drift", dist.HalfNormal(0.1)) * jnp.cumsum(normals("steps", len(data["y"])))
        mean = sample("start", dist.Normal(7, 2)) + walk + jnp.tile(normals("months", 12, 0.2), 16)
        mean += np.c_[data["x"], data["w"]] @ normals("b", 2)
        sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal(0.2))), obs=data["y"])

    return {"items": items, "genes": genes, "crash": crash, "seasons": seasons}[name]
