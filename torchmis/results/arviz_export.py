"""Handing draws to ArviZ, which is an optional extra."""

from typing import Any

from torchmis.ops.extras import optional_import
from torchmis.ops.shapes import Batch

_DIMENSIONS = ("chain", "draw")


def to_inference_data(
    draws: Batch, scalars: dict[str, Any], dims: dict[str, list[str]], coords: dict[str, Any]
) -> Any:
    """One chain of draws: a `DataTree` in ArviZ 1, and an `InferenceData` before it."""
    arviz = optional_import("arviz", extra="arviz")
    named = draws if isinstance(draws, dict) else {"x": draws}
    # ArviZ drops a variable that has the name of one of its dimensions.
    posterior = {
        f"{name}_" if name in _DIMENSIONS else str(name): values.cpu().numpy()[None]
        for name, values in named.items()
    }
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(posterior=posterior, dims=dims, coords=coords)
    else:
        data = arviz.from_dict({"posterior": posterior}, dims=dims, coords=coords)
    # netCDF stores neither booleans nor empty lists.
    storable = {"reliable": int(scalars["reliable"]), "warnings": "\n".join(scalars["warnings"])}
    data.posterior.attrs.update(scalars | storable)
    return data
