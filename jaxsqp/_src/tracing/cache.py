"""A small cache that threads can share."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")

# Problems to remember. Each keeps a compiled solver of a few megabytes alive.
CACHE_SIZE = 64


class Cache(Generic[T]):
    """Keeps the entries that were used last. Nothing is ever found under the key None."""

    def __init__(self) -> None:
        self._entries: collections.OrderedDict[Hashable, T] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> T | None:
        with self._lock:
            entry = self._entries.pop(key, None)
        return entry if entry is None else self.put(key, entry)

    def put(self, key: Hashable, entry: T) -> T:
        with self._lock:
            if key is not None:
                self._entries[key] = entry
            if len(self._entries) > CACHE_SIZE:
                self._entries.popitem(last=False)
        return entry

    def found_or_made(self, key: Hashable, make: Callable[[], T]) -> T:
        found = self.get(key)
        return self.put(key, make()) if found is None else found
