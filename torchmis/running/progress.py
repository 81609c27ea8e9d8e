"""A progress bar that costs nothing when it is not shown."""

import sys
from typing import Any


class Progress:
    """One bar on standard error, for one stage after another."""

    def __init__(self, progress: bool | None, rank: int) -> None:
        in_notebook = type(sys.stderr).__module__.startswith("ipykernel.")
        watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
        self.shown = rank == 0 and (watched if progress is None else bool(progress))
        self._bar: Any = None
        self.forecast: int | None = None
        """The calls that the whole run is expected to take."""

    def start(self, stage: str, unit: str, total: int | None = None, done: int = 0) -> None:
        """Begin a stage."""
        self.close()
        if self.shown:
            from tqdm.auto import tqdm

            total = total or self.forecast
            self._bar = tqdm(desc=stage, unit=f" {unit}", total=total, initial=done, leave=False)

    def advance(self, amount: int, note: str = "") -> None:
        """Report work done."""
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(amount)

    def close(self) -> None:
        """Take the bar away."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
