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
from zarr.storage import FsspecStore

from simstudy.errors import InputError, RunError
from simstudy.store.backends.files import LOCK, Location, is_litter

log = logging.getLogger("simstudy")

LEASE_SECONDS = 20.0


class Bucket(Location):
    def __init__(self, url: str) -> None:
        self._bucket, _, prefix = url.removeprefix("s3://").strip("/").partition("/")
        if not prefix:
            raise InputError(f"{url} names no store. Write it as s3://BUCKET/NAME.zarr.")
        self._prefix, self._path = f"{prefix}/", f"{self._bucket}/{prefix}"
        self._s3 = s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True)
        self._lease = _Lease(self)
        super().__init__(url, _Objects(self._s3, self._path, self._lease.confirm))

    def call(self, method: str, key: str, **arguments: Any) -> dict[str, Any]:
        """One request about one of the store's objects."""
        with _as_os_error():
            return self._s3.call_s3(method, Bucket=self._bucket, Key=self._prefix + key, **arguments)

    def etag(self, key: str) -> str | None:
        try:
            return self.call("head_object", key)["ETag"]
        except FileNotFoundError:
            return None
        except OSError as error:
            raise OSError(f"cannot read {self}: {error}. Check the AWS credentials and endpoint.") from error

    def lease(self) -> tuple[str, bytes]:
        """Its ETag and then its token, so that the ETag is never the newer. Both are empty if it is gone."""
        with _as_os_error(), contextlib.suppress(FileNotFoundError):
            return self.call("head_object", LOCK)["ETag"], self._s3.cat_file(f"{self._path}/{LOCK}")
        return "", b""

    def exists(self, key: str) -> bool:
        return self.etag(key) is not None

    def is_vacant(self) -> bool:
        try:
            found = self._s3.call_s3("list_objects_v2", Bucket=self._bucket, Prefix=self._prefix, MaxKeys=50)
        except FileNotFoundError:
            raise InputError(f"there is no bucket {self._bucket!r}. Check its name, or create it.") from None
        names = (entry["Key"].removeprefix(self._prefix) for entry in found.get("Contents", ()))
        return not found.get("IsTruncated") and all(is_litter(name) for name in names if name)

    def free_bytes(self) -> float:
        return float("inf")

    def locked(self) -> contextlib.AbstractContextManager[None]:
        return self._lease.held()


class _Lease:
    """An object that its holder keeps rewriting, each time on condition that nobody else has.

    One that stays unchanged for `LEASE_SECONDS` is taken over, so no two clocks are ever compared.
    It holds a token: a name for its holder, and then one for that write.
    """

    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        self._etag, self._holder = "", b""
        self._renewed = 0.0
        self._renewing = threading.Lock()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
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
            with contextlib.suppress(OSError, RunError):  # it then runs out
                self.confirm()
                self._bucket.call("delete_object", LOCK)

    def confirm(self, within: float = 1 / 4) -> None:
        """Renew the lease, unless that was done within this share of its length."""
        with self._renewing:
            if time.time() - self._renewed > within * LEASE_SECONDS and not self._write(IfMatch=self._etag):
                raise RunError(f"another run took over {self._bucket} while this one was silent.")

    def _acquire(self) -> None:
        if self._write(IfNoneMatch="*"):
            return
        log.warning("%s is locked. Watching for %d s whether its run is alive.", self._bucket, LEASE_SECONDS)
        seen, expiry = self._bucket.etag(LOCK), time.monotonic() + LEASE_SECONDS
        while (etag := self._bucket.etag(LOCK)) and etag == seen and time.monotonic() < expiry:
            time.sleep(LEASE_SECONDS / 40)
        if not (self._write(IfMatch=seen) if etag and seen else self._write(IfNoneMatch="*")):
            raise self._bucket.taken()

    def _keep(self, released: threading.Event) -> None:
        while not released.wait(LEASE_SECONDS / 10):
            with contextlib.suppress(OSError, RunError):  # the next write to the store will say so
                self.confirm(within=0)

    def _write(self, **condition: str) -> bool:
        """False if another run has the lease.

        A write whose reply is lost fails the condition of the client's next try, and of the next renewal.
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
        """The ETag and the token that the lease has afterwards."""
        try:
            return self._bucket.call("put_object", LOCK, Body=token, **condition)["ETag"], token
        except OSError as error:
            code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
            if code in ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey"):
                return self._bucket.lease()
            raise


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except BotoCoreError as error:
        raise OSError(str(error)) from error


class _Objects(FsspecStore):
    """Zarr's view of the store, which writes only under the lease."""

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
