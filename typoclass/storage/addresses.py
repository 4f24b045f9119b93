"""How a worker finds a Zarr array for itself, with its own credentials."""

import re
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any
from uuid import uuid4

import cloudpickle
import zarr
from fsspec import AbstractFileSystem
from fsspec.implementations.memory import MemoryFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, WrapperStore

from typoclass.errors import InputError
from typoclass.storage import stores
from typoclass.storage.backends import remote

#: The options of a file system that may hold a credential, by their names.
_SECRET = re.compile(r"(?i)key|secret|token|pass|cred|auth|header|cookie|session|connection_str")


@dataclass(frozen=True)
class Address:
    """An array as the caller opened it. It is small, and can be sent to a worker.

    Attributes
    ----------
    store : a location, or a function that opens the store
    shape : the least that the array must hold
    opened : the caller's array, which serves in the caller's process and does not leave it
    token : new for each opening, so that a worker never serves a rewritten store from the metadata
        of the old one
    """

    store: str | Callable[[], Store] = field(compare=False)
    path: str
    shape: tuple[int, ...]
    opened: "zarr.Array[Any] | None" = field(default=None, compare=False)
    token: str = field(default_factory=lambda: uuid4().hex)

    def open(self) -> "zarr.Array[Any]":
        return _reopen(self) if self.opened is None else self.opened

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self, opened=None))


def address_of(array: "zarr.Array[Any]", location: str | None = None) -> Address | None:
    """Return an array's address, or None if no other process can open its store."""
    if location := location or stores.location_of(array.store):
        return Address(location, array.path, array.shape)
    opener = _opener(array.store)
    return None if opener is None else Address(opener, array.path, array.shape, array)


@lru_cache(maxsize=4096)
def _reopen(address: Address) -> "zarr.Array[Any]":
    store = address.store
    array = stores.open_array(store if isinstance(store, str) else store(), address.path)
    if array.ndim != len(address.shape) or any(map(int.__lt__, array.shape, address.shape)):
        raise InputError(
            f"{stores.shown(array.store_path)} has the shape {array.shape}, but was opened with "
            f"{address.shape}; open it again, without consolidated metadata, which may be stale."
        )
    return array


class _Call:
    """A call that is put off, as are those among its arguments."""

    def __init__(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> None:
        self.function, self.arguments, self.options = function, arguments, options

    def __call__(self) -> Any:
        def made(value: Any) -> Any:
            return value() if isinstance(value, _Call) else value

        options = {name: made(value) for name, value in self.options.items()}
        return self.function(*map(made, self.arguments), **options)


def _opener(store: Store) -> _Call | None:
    opener = None
    if isinstance(store, WrapperStore):
        inner = _opener(store._store)
        if inner is None or type(store).__module__.startswith("zarr."):
            return inner  # Zarr's own wrappers log, cache or wait, and change no byte
        opener = _Call(_around, _around(store, None), inner)
    elif isinstance(store, FsspecStore):
        if not isinstance(getattr(store.fs, "sync_fs", store.fs), MemoryFileSystem):
            opener = _Call(remote, _without_secrets(store.fs), store.path, True)
    elif location := stores.location_of(store):
        opener = _Call(stores.store_at, location)
    try:
        cloudpickle.dumps(opener)
    except Exception:  # it holds a lock, a connection or the like
        return None
    return opener


def _around(wrapper: "WrapperStore[Any]", inner: Store | None) -> Store:
    wrapper = copy(wrapper)
    wrapper._store = inner
    return wrapper


def _without_secrets(value: Any) -> Any:
    if isinstance(value, AbstractFileSystem):
        arguments = map(_without_secrets, value.storage_args)
        return _Call(type(value), *arguments, **_without_secrets(value.storage_options))
    if isinstance(value, dict):
        return {k: _without_secrets(v) for k, v in value.items() if not _SECRET.search(str(k))}
    return value
