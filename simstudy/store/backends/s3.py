"""A store in an S3 bucket. Credentials and the endpoint come from the usual AWS settings."""

import contextlib
import logging
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import s3fs
from botocore.exceptions import BotoCoreError
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore

from simstudy.errors import InputError, RunError
from simstudy.store.backends import LOCK, Location, is_leftover

log = logging.getLogger("simstudy")

LEASE_SECONDS = 20.0
"""A lock that has not been renewed for this long may be taken over by another run."""


class Bucket(Location):
    """A store at `s3://BUCKET/NAME.zarr`."""

    def __init__(self, url: str) -> None:
        self._bucket, _, prefix = url.removeprefix("s3://").strip("/").partition("/")
        if not prefix:
            raise InputError(f"{url} names no store. Write it as s3://BUCKET/NAME.zarr.")
        self._prefix, self._path = f"{prefix}/", f"{self._bucket}/{prefix}"
        self._s3 = s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True)
        self._lease = _Lease(self)
        super().__init__(url, _BucketStore(self._s3, self._path, self._lease.confirm))

    def call(self, method: str, key: str, **arguments: Any) -> dict[str, Any]:
        """Make one S3 request about one of the store's objects."""
        with _as_os_error():
            return self._s3.call_s3(method, Bucket=self._bucket, Key=self._prefix + key, **arguments)

    def etag(self, key: str) -> str | None:
        """Return an object's ETag, which changes with its content, or None if there is no such object."""
        try:
            return self.call("head_object", key)["ETag"]
        except FileNotFoundError:
            return None
        except OSError as error:
            raise OSError(f"cannot read {self}: {error}. Check the AWS credentials and endpoint.") from error

    def lease(self) -> tuple[str, bytes]:
        """Return the ETag and the token of the lease. Both are empty if there is no lease.

        The ETag is read first, so that it is never newer than the token.
        """
        with _as_os_error(), contextlib.suppress(FileNotFoundError):
            return self.call("head_object", LOCK)["ETag"], self._s3.cat_file(f"{self._path}/{LOCK}")
        return "", b""

    def get(self, key: str) -> bytes | None:
        buffer = sync(self.zarr.get(key, default_buffer_prototype())) if self.exists(key) else None
        return None if buffer is None else buffer.to_bytes()

    def _write(self, key: str, content: bytes) -> None:
        sync(self.zarr.set(key, default_buffer_prototype().buffer.from_bytes(content)))

    def _remove(self, key: str) -> None:
        sync(self.zarr.delete(key))

    def exists(self, key: str) -> bool:
        return self.etag(key) is not None

    def is_vacant(self) -> bool:
        try:
            found = self._s3.call_s3("list_objects_v2", Bucket=self._bucket, Prefix=self._prefix, MaxKeys=50)
        except FileNotFoundError:
            raise InputError(f"there is no bucket {self._bucket!r}. Check its name, or create it.") from None
        names = (entry["Key"].removeprefix(self._prefix) for entry in found.get("Contents", ()))
        return not found.get("IsTruncated") and all(is_leftover(name) for name in names if name)

    def free_bytes(self) -> float:
        return float("inf")

    def _lock(self) -> contextlib.AbstractContextManager[None]:
        return self._lease.held()

    def _has_lock(self) -> bool:
        return self._lease.is_ours()


class _Lease:
    """The write lock on S3: an object that its holder keeps rewriting, on condition that nobody else has.

    Another run takes over a lease that it has seen unchanged for `LEASE_SECONDS`, so the clocks of two
    machines are never compared. The object's content is a token: a random name for the holder, followed by a
    random name for that write.
    """

    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        self._etag, self._holder = "", b""
        self._renewed = 0.0
        self._renewing = threading.Lock()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Acquire the lease, and renew it from a background thread until the block ends."""
        self._holder = uuid.uuid4().hex.encode()
        self._acquire()
        released = threading.Event()
        keeper = threading.Thread(target=self._keep, args=(released,), daemon=True)
        keeper.start()
        try:
            yield
        finally:
            released.set()
            keeper.join()
            with contextlib.suppress(OSError, RunError):  # a lease that is not deleted expires
                self.confirm(within=0)
                self._bucket.call("delete_object", LOCK)

    def is_ours(self) -> bool:
        """Read the lease, and return whether it still has one of our tokens."""
        return self._bucket.lease()[1].startswith(self._holder)

    def confirm(self, within: float = 1 / 4) -> None:
        """Renew the lease, unless it was renewed less than `within * LEASE_SECONDS` ago.

        Raise if it is lost.
        """
        with self._renewing:
            if time.time() - self._renewed > within * LEASE_SECONDS and not self._write(IfMatch=self._etag):
                raise self._bucket.lost_error()

    def _acquire(self) -> None:
        """Take the lease if it is free, or if its holder does not renew it while we watch."""
        if self._write(IfNoneMatch="*"):
            return
        log.warning("%s is locked. Waiting %d s to see if its run is alive.", self._bucket, LEASE_SECONDS)
        seen, expiry = self._bucket.etag(LOCK), time.monotonic() + LEASE_SECONDS
        while (etag := self._bucket.etag(LOCK)) and etag == seen and time.monotonic() < expiry:
            time.sleep(LEASE_SECONDS / 40)
        if not (self._write(IfMatch=seen) if etag and seen else self._write(IfNoneMatch="*")):
            raise self._bucket.in_use_error()

    def _keep(self, released: threading.Event) -> None:
        while not released.wait(LEASE_SECONDS / 10):
            with contextlib.suppress(OSError, RunError):  # the next write to the store raises it again
                self.confirm(within=0)

    def _write(self, **condition: str) -> bool:
        """Write a new token on this condition. Return False if another run has the lease.

        If the reply to one of our writes is lost, the write has still changed the ETag, so the client's retry
        and our next renewal fail their condition. The token then shows that the lease is still ours.
        """
        for _ in range(3):
            started = time.time()  # unlike the monotonic clock, it runs on while a machine sleeps
            token = self._holder + uuid.uuid4().hex.encode()
            etag, found = self._put(token, condition)
            if not found.startswith(self._holder):
                return False
            if found == token:
                self._etag, self._renewed = etag, started
                return True
            condition = {"IfMatch": etag}
        raise OSError(f"{self._bucket} keeps refusing to renew its lease. Run again to resume.")

    def _put(self, token: bytes, condition: dict[str, str]) -> tuple[str, bytes]:
        """Try to write a token. Return the ETag and the token that the lease has afterwards."""
        try:
            return self._bucket.call("put_object", LOCK, Body=token, **condition)["ETag"], token
        except OSError as error:
            code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
            if code in ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"):
                return self._bucket.lease()
            raise


class _BucketStore(FsspecStore):
    """The bucket as a Zarr store, which confirms the lease before each write or deletion."""

    def __init__(self, s3: s3fs.S3FileSystem, path: str, confirm_lease: Callable[[], None]) -> None:
        super().__init__(AsyncFileSystemWrapper(s3, asynchronous=True, skip_instance_cache=True), path=path)
        self._confirm_lease = confirm_lease

    async def get(self, *arguments: Any, **options: Any) -> Any:
        with _as_os_error():
            return await super().get(*arguments, **options)

    async def set(self, *arguments: Any, **options: Any) -> None:
        self._confirm_lease()
        with _as_os_error():
            await super().set(*arguments, **options)

    async def delete(self, key: str) -> None:
        self._confirm_lease()
        with _as_os_error():
            await self.delete_dir(key)


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    """Raise the S3 client's errors as `OSError`, as a disk would."""
    try:
        yield
    except BotoCoreError as error:
        raise OSError(str(error)) from error
