"""Decorators that give a method what all methods share."""

import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

from jaxge.arrays.numerics import numerics
from jaxge.arrays.placement import placed
from jaxge.core.iterate import pooled
from jaxge.core.stopping import LoopOptions

F = TypeVar("F", bound=Callable[..., Any])
Cost: TypeAlias = Callable[[int, int, int], float]

SHARED = [
    inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
    for name, annotation in LoopOptions.__annotations__.items()
]


class About(NamedTuple):
    """What the commands and the report know of a built-in method.

    Attributes:
        citation: Its source.
        sweep: The seconds of one sweep, from (long side, short side, holes).
        stops_early: Whether it takes few sweeps however many holes there are.
        revision: Raised whenever its values change, so that no study mixes two definitions.
    """

    citation: str
    sweep: Cost
    stops_early: bool = False
    revision: int = 1


_built_in: dict[Callable[..., Any], About] = {}


def built_in(
    citation: str, sweep: Cost, *, stops_early: bool = False, revision: int = 1
) -> Callable[[F], F]:
    """Describe one of jaxge's own methods."""

    def describe(method: F) -> F:
        _built_in[method] = About(citation, sweep, stops_early, revision)
        return method

    return describe


def about(method: Callable[..., Any]) -> About | None:
    """The description of a built-in method; None for any other function."""
    return _built_in.get(method) if inspect.isfunction(method) else None


def on_the_loop(method: F, any_option: bool = False) -> F:
    """For a method that ends in `**shared: Unpack[LoopOptions]`: name and document those."""
    signature = inspect.signature(method)
    named = [*list(signature.parameters.values())[:-1], *SHARED]
    names = {parameter.name for parameter in named}

    @placed
    @functools.wraps(method)
    def run(*arguments: Any, **options: Any) -> Any:
        for name in () if any_option else options.keys() - names:
            raise TypeError(f"{run.__name__}() got an unexpected keyword argument {name!r}")
        return numerics(method)(*arguments, **options)

    run.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
    shared = inspect.cleandoc(LoopOptions.__doc__ or "").partition("Attributes:\n")[2]
    listing = textwrap.indent(textwrap.dedent(shared), "    ")
    run.__doc__ = f"{inspect.cleandoc(method.__doc__ or '')}\n\nOther Parameters:\n{listing}"
    return cast(F, pooled(run))
