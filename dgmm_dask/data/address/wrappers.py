"""Zarr stores with one thing changed."""

from collections.abc import AsyncIterator, Awaitable, Callable
from copy import copy
from functools import partial
from http import HTTPStatus
from typing import Any, Self, TypeVar

import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import StorePath, WrapperStore

from dgmm_dask.data.address.faults import status_of
from dgmm_dask.data.address.locations import StorageOptions
from dgmm_dask.data.address.retries import patiently_awaited

T = TypeVar("T")


def in_store(array: zarr.Array, store: Store) -> zarr.Array:
    """The same array, read through another `store`. Its absent chunks read as the fill value."""
    # Newer releases of Zarr can be set to refuse them, and a worker's settings are its own.
    refuses = not zarr.config.get("array.read_missing_chunks", True)
    config: Any = {"read_missing_chunks": True} if refuses else None
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path), config))


class _Wrapper(WrapperStore[Store]):
    def with_read_only(self, read_only: bool = False) -> Self:
        """As Zarr asks in opening. The copy shares whatever this one notes."""
        twin = copy(self)
        twin._store = self._store.with_read_only(read_only)
        return twin


class Patient(_Wrapper):
    """For other libraries to use: each request outlasts an outage, on whichever worker."""

    def __init__(self, store: Store, location: str, options: StorageOptions) -> None:
        super().__init__(store)
        self.location, self.options = location, options

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        return await self._ask(self._store.get, key, prototype, byte_range)

    async def exists(self, key: str) -> bool:
        """Zarr asks this of metadata. fsspec's own answer to any failure would be no."""
        return await self.get(key, default_buffer_prototype()) is not None

    async def set(self, key: str, value: Buffer) -> None:
        await self._ask(self._store.set, key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)

    async def delete(self, key: str) -> None:
        await self._ask(self._store.delete, key)

    async def delete_dir(self, prefix: str) -> None:
        await self._ask(self._store.delete_dir, prefix)

    async def is_empty(self, prefix: str) -> bool:
        return await self._ask(self._store.is_empty, prefix)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        async def names() -> list[str]:
            return [name async for name in self._store.list_dir(prefix)]

        for name in await self._ask(names):
            yield name

    async def _ask(self, method: Callable[..., Awaitable[T]], *arguments: Any) -> T:
        return await patiently_awaited(partial(method, *arguments), self.location, self.options)


class Unlisted(_Wrapper):
    """For metadata. To those who may not list, S3 and some web servers refuse any absent key."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.refusals: list[Exception] = []

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            return await self._store.get(key, prototype, byte_range)
        except Exception as error:  # Each file system has its own errors.
            if status_of(error) is not HTTPStatus.FORBIDDEN:
                raise
            self.refusals.append(error)
        return None


class Watched(_Wrapper):
    """For chunks. Zarr reads both an absent one and an empty shard as fill values, in silence."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.absent: set[str] = set()

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        found = await self._store.get(key, prototype, byte_range)
        if found is None:
            self.absent.add(key)
        elif len(found) == 0:
            raise ValueError("it is empty")
        return found
