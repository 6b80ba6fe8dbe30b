"""Stores on S3, against a moto server on loopback."""

import os
import signal
import sys

import boto3
import pytest
from aiobotocore.httpsession import AIOHTTPSession
from botocore.exceptions import ConnectionClosedError

from simstudy import InputError, Results, RunError, prune
from simstudy.api.load import runnable
from simstudy.store.backends import locate, s3
from simstudy.store.reader import open_store
from simstudy.store.verify import verify
from tests.command import simstudy
from tests.released import stores
from tests.released.test_stores import VOUCHED, assert_gives
from tests.runner.processes import accepts, done, driver, free_port, slow_study, started, until
from tests.runner.studies import assert_same_bits, files, fussy, mean, run, study

pytestmark = pytest.mark.backends


@pytest.fixture(scope="module", autouse=True)
def bucket(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("moto"), free_port()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": str(folder / "none"),
            "AWS_SHARED_CREDENTIALS_FILE": str(folder / "none"),
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        with started(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port, log=folder / "log"):
            until(lambda: accepts(port))
            client = boto3.client("s3")
            client.create_bucket(Bucket="studies")
            yield client


def test_a_store_grows_is_repaired_and_is_recomputed(tmp_path, bucket):
    url = "s3://studies/grown.zarr"
    run(study(samples=100, factors={"n": [8]}, estimators={"mean": fussy}), url)
    run(study(samples=100, estimators={"mean": mean}), url, recompute=True)
    bucket.put_object(Bucket="studies", Key="grown.zarr/estimate/c/0/0/0/0", Body=b"noise")
    assert verify(open_store(url)).state.damage == ["estimate/c/0/0/0/0 fails its checksum"]
    run(study(), url)
    run(study(), tmp_path / "clean")
    assert not verify(open_store(url)).state.damage
    assert_same_bits(url, tmp_path / "clean")
    assert Results(url).summary().identical(Results(tmp_path / "clean").summary())


def test_a_released_store_is_migrated_and_takes_another_layout(tmp_path, bucket, monkeypatch):
    monkeypatch.chdir(tmp_path)
    url, expected = "s3://studies/old.zarr", stores.restore("looped", tmp_path)
    for key, content in files(tmp_path / "looped.zarr").items():
        bucket.put_object(Bucket="studies", Key=f"old.zarr/{key}", Body=content)
    bucket.delete_object(Bucket="studies", Key="old.zarr/.lock")
    grown = stores.study_of("looped", stores.GROWN)
    run(grown, url, accept=VOUCHED)
    assert open_store(url).manifest.format == 3
    assert_gives(Results(url), expected[stores.GROWN])
    wider = grown.replace(samples=600, measures={"large": lambda estimate: estimate > 1})
    for store in (url, tmp_path / "looped.zarr"):
        run(wider, store, accept=VOUCHED)
    assert not verify(open_store(url)).state.damage
    assert not bucket.list_objects_v2(Bucket="studies", Prefix="old.zarr/moving-aside")["KeyCount"]
    assert_same_bits(url, tmp_path / "looped.zarr")


def test_a_store_is_pruned(tmp_path, bucket):
    url, fewer = "s3://studies/pruned.zarr", study(factors={"n": [8]}, estimators={"mean": mean})
    run(study(), url), run(fewer, url), run(fewer, tmp_path / "new")
    assert prune(url) == ["n 3", "estimator fussy"]
    assert not verify(open_store(url)).state.damage
    assert_same_bits(url, tmp_path / "new")
    listed = bucket.list_objects_v2(Bucket="studies", Prefix="pruned.zarr/")["Contents"]
    keys = {entry["Key"].removeprefix("pruned.zarr/") for entry in listed}
    assert keys == files(tmp_path / "new").keys() - {".lock"}


def test_a_driver_whose_store_was_deleted_writes_no_more_although_its_lease_is_fresh(bucket):
    location = locate("s3://studies/deleted.zarr")
    with pytest.raises(RunError, match="deleted, moved or replaced"), location.locked():
        bucket.delete_object(Bucket="studies", Key="deleted.zarr/.lock")
        location.put("late", b"")
    assert not bucket.list_objects_v2(Bucket="studies", Prefix="deleted.zarr/")["KeyCount"]


def test_a_lease_outlasts_lost_replies(monkeypatch):
    """The server takes each write of the lease, and the client, which hears nothing, repeats it."""
    send, refusals = AIOHTTPSession.send, []

    async def losing(session, request):
        reply = await send(session, request)
        if request.method == "PUT" and request.url.endswith("/.lock"):
            if reply.status_code == 200:
                raise ConnectionClosedError(endpoint_url=request.url)
            refusals.append(reply.status_code)
        return reply

    monkeypatch.setattr(AIOHTTPSession, "send", losing)
    location = locate("s3://studies/unheard.zarr")
    with location.locked(), monkeypatch.context() as patch:
        patch.setattr(s3, "LEASE_SECONDS", -1.0)
        location.put("written", b"")
    assert len(refusals) >= 2 and set(refusals) == {412}
    assert location.exists("written") and not location.exists(".lock")


def test_a_lease_outlasts_a_renewal_that_seemed_to_fail(monkeypatch):
    location = locate("s3://studies/outage.zarr")
    call = location.call

    def unanswered(*arguments, **options):
        call(*arguments, **options)
        raise OSError("no reply")

    with location.locked():
        monkeypatch.setattr(s3, "LEASE_SECONDS", -1.0)
        monkeypatch.setattr(location, "call", unanswered)
        with pytest.raises(OSError, match="no reply"):
            location.put("early", b"")
        monkeypatch.setattr(location, "call", call)
        location.put("late", b"")
    assert location.exists("late") and not location.exists("early")


def test_a_live_driver_keeps_its_lease_and_a_dead_ones_runs_out(tmp_path, monkeypatch):
    url, file = "s3://studies/killed.zarr", slow_study(tmp_path / "slow.py", samples=20_000, pause=0.1)
    with driver(file, "--store", url, "--workers", 0, log=tmp_path / "log") as process:
        until(lambda: done(url))
        with pytest.raises(InputError, match="another simstudy run"):
            run(runnable(file), url)
        process.send_signal(signal.SIGKILL)
    monkeypatch.setattr(s3, "LEASE_SECONDS", 1.0)
    monkeypatch.setenv("PAUSE", "0")
    for store in (url, tmp_path / "clean"):
        run(runnable(file), store)
    assert_same_bits(url, tmp_path / "clean")


def test_the_command_line_ends_quietly(bucket):
    bucket.put_object(Bucket="studies", Key="quiet.zarr/.DS_Store", Body=b"")
    run(study(), "s3://studies/quiet.zarr")
    assert simstudy("verify", "s3://studies/quiet.zarr").stderr == ""


def test_a_driver_that_lost_its_lease_writes_no_more(bucket):
    location = locate("s3://studies/taken.zarr")
    with location.locked():
        bucket.put_object(Bucket="studies", Key="taken.zarr/.lock", Body=b"another driver")
        with pytest.raises(RunError, match="took over"):
            location.put("late", b"")
    assert location.exists(".lock") and not location.exists("late")


def test_other_places_are_refused(bucket):
    bucket.put_object(Bucket="studies", Key="papers/draft.tex", Body=b"text")
    refusals = {
        "studies/papers": "no simstudy store",
        "absent/s.zarr": "no bucket",
        "studies": "names no store",
    }
    for path, message in refusals.items():
        with pytest.raises(InputError, match=message):
            run(study(), f"s3://{path}")
    assert bucket.list_objects_v2(Bucket="studies", Prefix="papers")["KeyCount"] == 1
