"""Stand-ins for data loaders. The module draws its own samples, so a batch is just a number."""

from collections.abc import Callable, Iterator
from typing import Any


class Steps:
    """An epoch that ends at the next multiple of `interval` steps, wherever it starts.

    It has no length, so Lightning neither warns that it is short nor splits it among processes.
    """

    def __init__(self, current: Callable[[], int], interval: int) -> None:
        self.current, self.interval = current, interval

    def __iter__(self) -> Iterator[int]:
        start = self.current()
        return iter(range(start, (start // self.interval + 1) * self.interval))

    def state_dict(self) -> dict[str, Any]:
        """Nothing: the trainer's own step count says where to resume."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """See `state_dict`."""
