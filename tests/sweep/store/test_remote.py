"""Stores on S3, against a mock server on loopback."""

import contextlib
import json
import socket
import time

import pytest
import s3fs
import xarray as xr
from botocore.exceptions import EndpointConnectionError
from moto.server import ThreadedMotoServer
from zarr import Array

import clogsweep
from clogsweep import run
from clogsweep._execute.tasks import Work
from clogsweep._store import locks
from clogsweep._store.address import find_folder
from clogsweep._store.locks import LOCK

pytestmark = [
    pytest.mark.usefixtures("small_tiles", "here"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning:(aio)?botocore"),
]

GRID = {"lam": "lin:1:8:8", "mu_star": [0.1, 0.2, 0.3], "N": 2}


@pytest.fixture(scope="module")
def bucket():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", "http://{}:{}".format(*server.get_host_and_port()))
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "testing")
        system = s3fs.S3FileSystem(use_listings_cache=False)
        system.mkdir("sweeps")
        yield system
    server.stop()


@pytest.mark.thorough
def test_run_verify_resume_and_extend(bucket, cli, evaluated):
    url = "s3://sweeps/a.zarr"
    assert run("circular", GRID, store=url).identical(run("circular", GRID))
    bucket.pipe("sweeps/a.zarr/throughput/c/0/0", b"rubbish")
    assert "1 bad" in cli("info", url, "--verify", status=1)
    evaluated.clear()
    whole = run("circular", GRID, store=url)
    assert len(evaluated) == 1
    run("circular", GRID | {"lam": [9.0]}, store=url, extend=True)
    grown = xr.open_zarr(url)
    assert grown.sizes["lam"] == 9 and grown.isel(lam=slice(8)).equals(whole)


def test_foreign_objects_are_left_alone(bucket):
    bucket.pipe("sweeps/mine/data.txt", b"mine")
    with pytest.raises(ValueError, match="left as it is"):
        run("circular", GRID, store="s3://sweeps/mine", overwrite=True)
    assert bucket.find("sweeps/mine") == ["sweeps/mine/data.txt"]


@pytest.mark.parametrize("end", ["expired", "died"])
def test_a_lease_blocks_only_while_its_holder_lives(bucket, end):
    url = f"s3://sweeps/{end}.zarr"
    lease = {"token": "other", "host": "elsewhere", "pid": 2**22 + 1, "renewed": time.time()}
    find_folder(url).write(LOCK, json.dumps(lease).encode())
    with pytest.raises(ValueError, match=r"in use by another run.* on elsewhere"):
        run("circular", GRID, store=url)
    lease |= {"renewed": time.time() - 61} if end == "expired" else {"host": socket.gethostname()}
    find_folder(url).write(LOCK, json.dumps(lease).encode())
    assert run("circular", GRID, store=url).throughput.notnull().all()


def test_a_folder_made_in_the_web_console_is_empty(bucket):
    bucket.call_s3("put_object", Bucket="sweeps", Key="made.zarr/", Body=b"")
    assert run("circular", GRID, store="s3://sweeps/made.zarr").throughput.notnull().all()


@pytest.mark.thorough
@pytest.mark.parametrize("overwrites", [1, 2])
def test_a_run_that_slept_through_its_lease_stops_and_spoils_nothing(
    bucket, overwrites, monkeypatch
):
    url, write = f"s3://sweeps/slept{overwrites}.zarr", Array.set_block_selection

    def sleep_then_write(*arguments):
        monkeypatch.setattr(Array, "set_block_selection", write)
        monkeypatch.setattr(locks, "EXPIRY", 0)
        for N in (4, 3)[-overwrites:]:
            run("circular", GRID | {"N": N}, store=url, overwrite=True)
        find_folder(url).write(LOCK, b'{"token": "a third run"}')
        write(*arguments)

    monkeypatch.setattr(Array, "set_block_selection", sleep_then_write)
    with pytest.raises(OSError, match="no longer holds the lock"):
        run("circular", GRID, store=url, workers=1)
    assert find_folder(url).document(LOCK) == {"token": "a third run"}
    assert run("circular", GRID | {"N": 3}, store=url).equals(run("circular", GRID | {"N": 3}))


def test_of_two_runs_that_start_together_one_gets_the_lease(bucket, monkeypatch):
    slow, quick = (find_folder("s3://sweeps/race.zarr").claimed() for _ in range(2))
    pipe = bucket.pipe_file

    with contextlib.ExitStack() as held:

        def overtaken(*arguments, **options):
            monkeypatch.setattr(bucket, "pipe_file", pipe)
            held.enter_context(locks.locked(quick))
            pipe(*arguments, **options)

        monkeypatch.setattr(bucket, "pipe_file", overtaken)
        with pytest.raises(ValueError, match="in use by another run"), locks.locked(slow):
            pass
        assert quick.document(LOCK)["token"] == quick.token


@pytest.mark.thorough
def test_an_outage_is_sat_out_or_reported_in_one_line(bucket, monkeypatch):
    url, failures, call = "s3://sweeps/outage.zarr", [0], s3fs.S3FileSystem._call_s3

    async def unreliable(*arguments, **options):
        if failures[0]:
            failures[0] -= 1
            raise EndpointConnectionError(endpoint_url="the mock")
        return await call(*arguments, **options)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", unreliable)
    monkeypatch.setattr(locks, "RENEWAL", 0.01)
    folder = find_folder(url).claimed()
    with locks.locked(folder):
        failures[0] = 3
        for _ in range(1000):
            if not failures[0]:
                break
            time.sleep(0.01)
        renewals = {folder.document(LOCK)["renewed"] for _ in range(30) if not time.sleep(0.02)}
    assert len(renewals) > 2

    monkeypatch.setattr(locks, "RENEWAL", 100)
    monkeypatch.setattr("clogsweep._store.remote.PATIENCE", 10)
    produce = Work.produce
    monkeypatch.setattr(Work, "produce", lambda *x: failures.__setitem__(0, 2) or produce(*x))
    assert run("circular", GRID, store=url, workers=1).equals(run("circular", GRID))
    failures[0] = 1000
    with pytest.raises(OSError, match=r"cannot reach the store s3://.* check the address"):
        clogsweep.open(url)
