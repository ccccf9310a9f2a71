"""How our objects are pickled: by a name that stays, not by the file that defines them."""

from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")

_CLASSES: dict[str, type] = {}


def restore(name: str) -> Any:
    """An empty object of one of fomlearn's classes. Pickles call this; you need not."""
    if name not in _CLASSES:
        raise ValueError(f"This pickle holds a {name}, which is unknown here. Upgrade fomlearn.")
    return object.__new__(_CLASSES[name])


restore.__module__ = "fomlearn.base"


def _reduce(self: Any, protocol: int) -> Any:
    name = type(self).__name__
    if _CLASSES.get(name) is not type(self):  # a subclass that somebody else wrote
        return object.__reduce_ex__(self, protocol)
    return restore, (name,), self.__getstate__()


def storable(cls: type[T]) -> type[T]:
    """Pickle this class through `restore`. Its name and fields are then part of the format."""
    _CLASSES[cls.__name__] = cls
    cls.__reduce_ex__ = _reduce  # type: ignore[assignment]
    return cls


@dataclass_transform(frozen_default=True, eq_default=False)
def record(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is `storable`."""
    return storable(dataclass(frozen=True, eq=False)(cls))
