"""Items that stay on Dask's workers, and functions that are sent to them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from robustmix.numerics.threads import Job


@dataclass(frozen=True)
class Partitions:
    """Delayed items, each seen through the functions in ``views``. None stands for no item."""

    items: tuple[Any, ...]
    views: tuple[Callable[[Any], Any], ...] = ()

    def __len__(self) -> int:
        return len(self.items)

    def map(self, function: Callable[[Any], Any]) -> Partitions:
        """Return a view, which is computed anew in each pass and so takes no room."""
        return Partitions(self.items, (*self.views, function))

    def delayed(self) -> list[Any]:
        import dask

        views = self.views

        def viewed(item: Any) -> Any:
            for view in views:
                item = None if item is None else view(item)
            return item

        task = dask.delayed(Job(viewed), name=None, pure=False, traverse=False)
        return [task(item) for item in self.items]

    def collect(self, function: Callable[[Any], Any]) -> list[Any]:
        """Return the function's value for each item, in order."""
        import dask

        return [value for value in dask.compute(*self.map(function).delayed()) if value is not None]

    def kept(self) -> Partitions:
        """Have a cluster keep the items. It spills them to disk, and remakes any that it loses.

        Without a cluster nothing could spill, so each pass makes them again.
        """
        import dask

        scheduler = getattr(dask.base.get_scheduler(), "__self__", None)
        return Partitions(dask.persist(*self.delayed())) if hasattr(scheduler, "submit") else self
