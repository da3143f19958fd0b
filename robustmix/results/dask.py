"""Per-row results of data on a cluster, as Dask objects that compute nothing until asked."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

from robustmix.families.registry import FAMILIES
from robustmix.formula.frames import is_dask
from robustmix.formula.model_frame import ModelFrame
from robustmix.numerics.threads import Job
from robustmix.results.specification import Model

Member = TypeVar("Member", bound=Callable[..., Any])


def lazy_on_dask(member: Member) -> Member:
    """Make a result's per-row member lazy, if its own or the new data is a Dask DataFrame."""

    @wraps(member)
    def wrapper(result: Any, *arguments: Any, **options: Any) -> Any:
        new = arguments[0] if arguments else options.get("exog")
        name, dask_data = member.__name__, result._spec.dask_data
        if is_dask(new):
            options.pop("exog", None)
            return _for_new(result, new, name, arguments[1:], options)
        if dask_data is None or new is not None:
            return member(result, *arguments, **options)
        return by_partition(result, lambda local: _call(local, name, *arguments, **options))

    return cast(Member, wrapper)


def _call(result: Any, name: str, *arguments: Any, **options: Any) -> Any:
    member = getattr(result, name)
    return member(*arguments, **options) if hasattr(member, "__self__") else member


def _localiser(result: Any) -> Callable[[ModelFrame | None], Any]:
    """Return what makes a result of one partition's rows. It holds no data, and so can travel."""
    model: type[Model] = type(result.model)
    kind, state = type(result), result._state
    options, metadata = result._spec.options, result._spec.metadata
    family = result._spec.likelihood.family.parent

    def localised(sample: ModelFrame | None) -> Any:
        FAMILIES.setdefault(family.name, family)  # a worker has not seen a user's registration
        if sample is None:
            return kind(model._rebuilt(options, metadata, None), state)
        weights, leverage_weights = (
            (None, None) if state.weigh is None else state.weigh(sample.rows)
        )
        own = model._rebuilt(options, replace(metadata, nobs=len(sample.rows)), sample)
        return kind(own, replace(state, weights=weights, leverage_weights=leverage_weights))

    return localised


def by_partition(result: Any, function: Callable[[Any], Any]) -> Any:
    """Apply a function to each partition's own result, lazily, and join the pandas objects.

    They derive from the fitted frame, since Dask would match any others to it by their index.
    """
    localised, dask_data = _localiser(result), result._spec.dask_data
    empty, read = Job(function)(Job(localised)(dask_data.example)).iloc[:0], dask_data.frame.read

    def of_partition(frame: Any) -> Any:
        sample = read(frame)
        return empty if sample is None else function(localised(sample))

    return dask_data.frame.data.map_partitions(
        Job(of_partition), meta=empty, enforce_metadata=False
    )


def _for_new(result: Any, new: Any, name: str, arguments: Any, options: Any) -> Any:
    localised = _localiser(result)
    job = Job(lambda frame: _call(localised(None), name, frame, *arguments, **options))
    return new.map_partitions(job, meta=job(new._meta), enforce_metadata=False)
