"""`torchmis.CobayaSampler`, as it is named under Cobaya's `sampler:`."""

import dataclasses
import importlib.metadata
import re
from pathlib import Path
from typing import Any, ClassVar

from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.log import LoggedError
from cobaya.sampler import Sampler
from cobaya.yaml import yaml_dump

from torchmis.bayes.evidence import evidence
from torchmis.frontends.cobaya.model import CobayaModel
from torchmis.results.result import Result

_PASSED_ON = ("tolerance", "max_calls", "max_seconds", "effort", "seed", "nan", "progress")
_CHECKPOINT, _RESULT, _LOG_Z = ".torchmis.ckpt", ".torchmis.pt", ".logZ"
_HIDDEN = "Cobaya also gives zero where it raises an error: set stop_at_error to see those."


class CobayaSampler(Sampler):
    """`evidence` as a Cobaya sampler, with its `tolerance`, `max_calls`, `seed` and the like.

    `products()` has `logZ`, `logZstd`, `reliable`, the weighted `sample`, and the whole `result`.
    """

    sampler_type: str = "nested"  # which tells GetDist that the rows are weighted and independent
    tolerance: float = 0.01
    max_calls: int | None = None
    max_seconds: float | None = None
    effort: float = 1.0
    costly: bool = True
    seed: int | None = None
    nan: str = "raise"
    progress: bool | None = None

    supports_periodic_params = True
    _at_resume_prefer_new: ClassVar = [
        "version",
        "tolerance",
        "max_calls",
        "max_seconds",
        "progress",
        "costly",
    ]

    @classmethod
    def get_version(cls) -> str:
        """That of torchmis."""
        return importlib.metadata.version("torchmis")

    @classmethod
    def output_files_regexps(cls, output: Any, info: Any = None, minimal: bool = False) -> list:
        """Cobaya refuses to overwrite these, unless it is told to resume or to force."""
        endings = "|".join(map(re.escape, (_CHECKPOINT, _RESULT, _LOG_Z)))
        own = re.compile(f"{re.escape(output.prefix)}({endings})$")
        return [(own, None), (output.collection_regexp(name=None), None)]

    def run(self) -> None:
        """The first process takes every decision, and writes the files."""
        model, outcome = CobayaModel(self.model), None
        if mpi.is_main_process():
            try:
                outcome = self._evidence(model)
            except Exception as error:
                model.dismiss()
                mpi.share(repr(error))
                raise
            model.dismiss()
        else:
            model.serve()
        outcome = mpi.share(outcome)
        if isinstance(outcome, str):
            raise LoggedError(self.log, "The first process failed with %s", outcome)
        self._result: Result = outcome
        self._collection = self._collected(model)
        if mpi.is_main_process():
            self._report()

    def samples(self, to_getdist: bool = False, **_: Any) -> Any:
        """The weighted sample. It needs no burn-in."""
        return self._collection.to_getdist() if to_getdist else self._collection

    def products(self, **options: Any) -> dict[str, Any]:
        """See the class. The options are those of `samples`."""
        return self._figures() | {"sample": self.samples(**options), "result": self._result}

    def _path(self, ending: str) -> Path | None:
        return Path(self.output.folder, self.output.prefix + ending) if self.output else None

    def _evidence(self, model: CobayaModel) -> Result:
        options = {name: getattr(self, name) for name in _PASSED_ON}
        if isinstance(self.max_calls, float) and self.max_calls.is_integer():  # as in YAML's 1e6
            options["max_calls"] = int(self.max_calls)
        checkpoint = self._path(_CHECKPOINT)
        result = evidence(
            model.described(self.costly), checkpoint=checkpoint, distributed=False, **options
        )
        if result.blobs is None:
            raise LoggedError(self.log, "The likelihood was zero at all points tried. %s", _HIDDEN)
        if not model.zeros:
            return result
        note = f"The likelihood was zero at {model.zeros} of {model.calls} points. {_HIDDEN}"
        return dataclasses.replace(result, warnings=[*result.warnings, note])

    def _collected(self, model: CobayaModel) -> Any:
        found: Any = self._result
        output = self.output if mpi.is_main_process() else None
        collection = SampleCollection(self.model, output, name="1", sample_type="nested")
        weights = found.log_weights.softmax(0).tolist()
        for point, blob, weight in zip(found.samples.numpy(), found.blobs, weights, strict=True):
            if weight > 0:
                collection.add(point, model.posterior_in(blob), weight=weight)
        return collection

    def _figures(self) -> dict[str, Any]:
        found = self._result
        return {"logZ": found.log_z, "logZstd": found.std_error, "reliable": found.reliable}

    def _report(self) -> None:
        found = self._result
        self.log.info("log Z = %.4f +/- %.4f", found.log_z, found.std_error)
        for text in found.warnings + ["This evidence is NOT RELIABLE."] * (not found.reliable):
            self.log.warning("%s", text)
        if (path := self._path(_LOG_Z)) is not None:
            self._collection.out_update()
            found.save(str(self._path(_RESULT)))
            path.write_text(yaml_dump(self._figures() | {"warnings": found.warnings}), "utf-8")
