"""Stores on S3, against a mock server on loopback."""

import json
import socket
import time

import pytest
import s3fs
import xarray as xr
from moto.server import ThreadedMotoServer

from clogsweep import run
from clogsweep._store.folder import find_folder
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


def test_run_verify_resume_and_extend(bucket, cli, evaluated):
    url = "s3://sweeps/a.zarr"
    assert run("circular", GRID, store=url).identical(run("circular", GRID))
    bucket.pipe("sweeps/a.zarr/throughput/c/1/0", b"rubbish")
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
    with pytest.raises(ValueError, match="in use by another run on elsewhere"):
        run("circular", GRID, store=url)
    lease |= {"renewed": time.time() - 61} if end == "expired" else {"host": socket.gethostname()}
    find_folder(url).write(LOCK, json.dumps(lease).encode())
    assert run("circular", GRID, store=url).throughput.notnull().all()
