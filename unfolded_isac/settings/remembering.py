"""A class whose instances know their constructor's arguments, so that a file can hold them."""

import inspect
from typing import Any, Self


class Remembering:
    _arguments: dict[str, Any]

    def __new__(cls, *values: Any, **named: Any) -> Self:
        instance, signature = super().__new__(cls), inspect.signature(cls.__init__)
        names = [x.name for x in signature.parameters.values() if x.kind < x.VAR_POSITIONAL][1:]
        if len(values) <= len(names):
            vars(instance)["_arguments"] = {**dict(zip(names, values, strict=False)), **named}
        return instance

    def __init_subclass__(cls) -> None:
        """`help` and editors show the arguments of `__init__`, and not those of `__new__`."""
        super().__init_subclass__()
        signature = inspect.signature(cls.__init__)
        own = list(signature.parameters.values())[1:]
        cls.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
