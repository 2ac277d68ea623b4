"""Operators by name, and plain functions as operators."""

import difflib
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from torch import Tensor

from torch_sps.prox.base import Prox

_Entry = TypeVar("_Entry", bound=Callable[..., Any])
_REGISTRY: dict[str, Callable[..., Any]] = {}
_OTHER_SPELLINGS = {"linf": "l_inf", "linf_ball": "l_inf_ball"}


def register(name: str) -> Callable[[_Entry], _Entry]:
    """A decorator that makes an operator available by name, to `get` and regularizer groups.

    It takes a class, a function `(x, tau, **options) -> Tensor`, or a function of the options
    alone that returns an operator. A name that is taken is refused, unless the same definition is
    being run again, as in a notebook.
    """
    if not isinstance(name, str) or not name:
        raise TypeError(f'register needs a name, as in @prox.register("mine"), but got {name!r}')

    def add(entry: _Entry) -> _Entry:
        if not callable(entry):
            raise TypeError(f"only a class or function can be registered, not {entry!r}")
        holder = _REGISTRY.get(name, entry)
        origin = _origin(holder)
        if holder is not entry and (origin != _origin(entry) or origin.endswith("<lambda>")):
            raise ValueError(f"the prox name {name!r} is taken by {origin}; choose another")
        _REGISTRY[name] = entry
        return entry

    return add


def available() -> list[str]:
    """The registered names, sorted."""
    return sorted(_REGISTRY)


def get(name: str, /, **options: Any) -> Prox:
    """Build the operator registered as `name`, as in `get("l1", weight=1e-3)`."""
    if name not in _REGISTRY:
        name = _OTHER_SPELLINGS.get(name, name)
    if name not in _REGISTRY:
        close = difflib.get_close_matches(str(name).lower(), _REGISTRY, cutoff=0.5)
        hint = f"did you mean {' or '.join(map(repr, close))}? " if close else ""
        raise ValueError(f"unknown prox {name!r}; {hint}The names are: {', '.join(available())}")
    entry = _REGISTRY[name]
    if isinstance(entry, Prox):
        return resolve(entry, options)
    signature = inspect.signature(entry)
    is_resolvent = not inspect.isclass(entry) and _takes_x_and_tau(signature, options)
    leading = (None, None) if is_resolvent else ()
    try:
        signature.bind_partial(*leading, **options)  # report a misspelling before what is missing
        signature.bind(*leading, **options)
    except TypeError as error:
        known = ", ".join(list(signature.parameters)[len(leading) :]) or "none"
        raise ValueError(f"prox {name!r}: {error}; its options are: {known}") from None
    if is_resolvent:
        return _Function(entry, options)
    return resolve(entry(**options), {})


def resolve(spec: object, options: Mapping[str, Any]) -> Prox:
    """The operator meant by a regularizer group's "prox" entry and its remaining keys."""
    if isinstance(spec, str):
        return get(spec, **options)
    if inspect.isclass(spec):
        raise TypeError(f"prox is the class {spec.__name__}; pass {spec.__name__}(...) instead")
    if not callable(spec):
        raise TypeError(
            f"prox must be a name, an operator or a callable (x, tau) -> Tensor, not {spec!r}"
        )
    op = spec if isinstance(spec, Prox) else _Function(spec, {})
    if options:
        raise ValueError(
            f"unknown options {sorted(options)} beside {op!r}; options go with a prox given by "
            "name, or else into the operator's constructor"
        )
    return op


def _takes_x_and_tau(signature: inspect.Signature, options: Mapping[str, Any]) -> bool:
    """Tells a resolvent from a factory, whose arguments are all options."""
    leading = list(signature.parameters.values())[:2]
    if len(leading) < 2 or leading[0].default is not inspect.Parameter.empty:
        return False
    return all(p.kind <= p.POSITIONAL_OR_KEYWORD and p.name not in options for p in leading)


def _origin(entry: object) -> str:
    named: Any = entry if hasattr(entry, "__qualname__") else type(entry)
    return f"{named.__module__}.{named.__qualname__}"


class _Function(Prox):
    """Holds any callable `(x, tau) -> Tensor` to the promises of `Prox`."""

    def __init__(self, function: Callable[..., Tensor], options: Mapping[str, Any]) -> None:
        self.function = function
        self.options = dict(options)
        self.is_constraint = bool(getattr(function, "is_constraint", False))
        self.is_convex = bool(getattr(function, "is_convex", True))
        try:
            inspect.signature(function).bind(None, None, **options)
        except TypeError as error:
            raise TypeError(f"prox {self!r} must accept the arguments (x, tau): {error}") from None
        except ValueError:
            pass  # native functions have no signature to check

    def __call__(self, x: Tensor, tau: float | Tensor) -> Tensor:
        result = self.function(x.clone(), float(tau), **self.options)
        if not isinstance(result, Tensor):
            raise TypeError(f"prox {self!r} must return a tensor, not {type(result).__name__}")
        if result.shape != x.shape:
            raise ValueError(
                f"prox {self!r} must keep the shape {tuple(x.shape)} of its argument, "
                f"but returned {tuple(result.shape)}"
            )
        return result.to(x, copy=True)  # the function may keep and reuse what it returned

    def value(self, x: Tensor) -> Tensor:
        value = getattr(self.function, "value", None)
        if not callable(value):
            return super().value(x)
        return (x.new_zeros(1) + value(x.clone(), **self.options)).reshape(())

    def _describe(self) -> str:
        function = self.function
        while isinstance(function, functools.partial):
            function = function.func
        return getattr(function, "__name__", type(function).__name__)

    def __repr__(self) -> str:
        return self._describe()
