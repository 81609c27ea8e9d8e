"""What `evidence_each` returns."""

import dataclasses
import math
import operator
import textwrap
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchmis.ops.extras import optional_import
from torchmis.ops.shapes import Batch, first_entry, indices_of, rows_of
from torchmis.results import storage
from torchmis.results.result import Result

METHODS = ("none", "rounds", "annealing", "evidence")
_ROWS_SHOWN, _WIDTH = 3, 100


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Results:
    """An estimate of log Z for each of n rows of data. `results[i]` is that row's `Result`.

    Attributes:
        log_z: `[n]`. It is NaN for a row that was not done.
        std_error: `[n]`.
        reliable: `[n]`.
        ess: `[n]`, the independent draws that each estimate is worth.
        calls: `[n]`, the calls that each row took.
        methods: `[n]`, places in `("none", "rounds", "annealing", "evidence")`.
        samples: `[n, 64, ...]`, equally weighted draws from each posterior.
        warnings: by the index of the row.
        num_calls: of all rows and pilots.
        seed: the seed that repeats these results.
    """

    log_z: Tensor
    std_error: Tensor
    reliable: Tensor
    ess: Tensor
    calls: Tensor
    methods: Tensor
    samples: Batch
    warnings: dict[int, list[str]]
    num_calls: int
    seed: int

    def __len__(self) -> int:
        return len(self.log_z)

    def __iter__(self) -> Iterator[Result]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Result:
        row = range(len(self))[operator.index(index)]
        log_z, samples = self.log_z[row], rows_of(self.samples, row)
        size = len(first_entry(samples)) * bool(log_z.isfinite())
        return Result(
            log_z=float(log_z),
            std_error=float(self.std_error[row]),
            replicate_log_z=log_z[None],
            ess=float(self.ess[row]),
            pareto_k=math.nan,
            k_eff=math.nan,
            num_calls=int(self.calls[row]),
            num_nan=0,
            num_samples=size,
            reliable=bool(self.reliable[row]),
            warnings=list(self.warnings.get(row, [])),
            seed=self.seed,
            estimator=METHODS[self.methods[row]],
            trace={},
            samples=rows_of(samples, slice(size)),
            log_weights=log_z.repeat(size) - math.log(max(1, size)),
            num_batches=0,
        )

    def __repr__(self) -> str:
        return f"Results({len(self)} rows, {int(self.reliable.sum())} reliable)"

    def __str__(self) -> str:
        count, flagged = int(self.reliable.sum()), indices_of(~self.reliable).tolist()
        lines = [f"{len(self):,} evidences, of which {count:,} are reliable."]
        if count:
            errors = self.std_error[self.reliable]
            lines.append(
                f"Their mean log Z is {self.log_z[self.reliable].mean():.4f} ± "
                f"{errors.norm() / count:.4f}, and the largest error of one is {errors.max():.2g}."
            )
        used = zip(METHODS[1:], self.methods.bincount(minlength=4)[1:].tolist(), strict=True)
        methods = ", ".join(f"{name} {rows:,}" for name, rows in used if rows) or "none"
        lines.append(
            f"It took {self.num_calls:,} calls, with seed {self.seed}. Methods: {methods}."
        )
        for row in flagged[:_ROWS_SHOWN]:
            text = f"! Row {row} is NOT RELIABLE. {' '.join(self.warnings.get(row, [])[:1])}"
            lines.append(textwrap.fill(text, _WIDTH, subsequent_indent="  "))
        if len(flagged) > _ROWS_SHOWN:
            lines.append(f"! So are {len(flagged) - _ROWS_SHOWN:,} more: see `warnings`.")
        return "\n".join(lines)

    def to_pandas(self) -> Any:
        """A data frame with a line for each row."""
        names = ("log_z", "std_error", "reliable", "ess", "calls")
        columns: dict[str, Any] = {name: getattr(self, name).cpu().numpy() for name in names}
        columns["method"] = [METHODS[method] for method in self.methods.tolist()]
        columns["warnings"] = [" ".join(self.warnings.get(row, [])) for row in range(len(self))]
        return optional_import("pandas", "arviz").DataFrame(columns)

    def save(self, path: storage.PathLike) -> None:
        """Write everything to one file."""
        storage.write(path, "results", vars(self))

    @classmethod
    def load(cls, path: storage.PathLike) -> "Results":
        """Read saved results onto the CPU. No code in the file is run."""
        return cls(**storage.read(path, "results"))
