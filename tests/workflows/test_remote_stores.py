"""`out` as an fsspec URL."""

import uuid
from pathlib import Path

import fsspec
import pytest
import xarray as xr
from typer.testing import CliRunner

import daslice
from daslice._cli import app
from daslice.workflows.store import remote, stored_chain
from own_samplers import KEYS, REPRODUCIBLE, build, top

pytestmark = pytest.mark.filterwarnings("ignore::daslice.DasliceWarning")


@pytest.fixture(scope="module")
def s3_options():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    address = "http://{}:{}".format(*server.get_host_and_port())
    options = {"endpoint_url": address, "key": "test", "secret": "test"}
    options["client_kwargs"] = {"region_name": "eu-west-1"}
    fsspec.filesystem("s3", **options).mkdir("bucket")
    yield options
    server.stop()


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Moves to a machine of that name, which has a cache of its own."""

    def move(name):
        monkeypatch.setattr(remote, "cache_folder", lambda: tmp_path / name)
        return tmp_path / name

    monkeypatch.chdir(tmp_path)
    move("first")
    return move


@pytest.fixture
def computed(monkeypatch):
    cells, write = [], stored_chain.write_cell

    def counted(store, cell, *parts):
        cells.append(cell)
        write(store, cell, *parts)

    monkeypatch.setattr(stored_chain, "write_cell", counted)
    return cells


@pytest.mark.parametrize("protocol", ["memory", "s3"])
def test_another_machine_goes_on_from_a_url(protocol, request, machine, computed, client, tmp_path):
    options = request.getfixturevalue("s3_options") if protocol == "s3" else {}
    url, files = f"{protocol}://bucket/{uuid.uuid4().hex}", fsspec.filesystem(protocol, **options)
    keys = KEYS | {"over": {"noise": [1, 2]}, "h": [], "statistics": {"top": top}}
    keys |= {"client": client, "progress": False, "storage_options": options}
    daslice.run(build, url, **keys | {"seeds": 1})
    machine("second")
    cube = daslice.run(build, url, **keys)
    assert [cell.seed for cell in computed] == [0, 0, 1, 1]
    xr.testing.assert_identical(daslice.load(f"{url}/study", storage_options=options), cube)
    assert files.exists(f"{url}/study/report.html")

    files.rm_file(next(path for path in files.find(f"{url}/study/cells") if "/f/c/" in path))
    longer = daslice.run(build, url, **keys | {"draws": 300})
    local = daslice.run(build, tmp_path / "local", **keys | {"draws": 300})
    xr.testing.assert_equal(longer[[*REPRODUCIBLE, "top"]], local[[*REPRODUCIBLE, "top"]])
    files.invalidate_cache()
    assert len(files.glob(f"{url}/study/cells/*/zarr.json")) == 4
    traces = daslice.load_traces(f"{url}/study", noise=2, storage_options=options)
    assert traces["x"].shape == (2, 300, 2)
    with pytest.raises(daslice.DasliceError, match=f"{url}/study holds results of a different"):
        daslice.run(build, url, **keys, params={"dim": 3})
    assert {path.name for path in tmp_path.iterdir()} == {"first", "second", "local"}
    assert not list(tmp_path.glob("first/**/*.json"))


def test_a_cell_that_could_not_be_sent_is_not_computed_twice(
    machine, computed, client, monkeypatch
):
    url, send = f"memory://{uuid.uuid4().hex}", remote.send
    keys = KEYS | {"h": [], "seeds": 1, "client": client}

    def fail_on_cells(files, contents):
        if any(path.endswith(".zarr/zarr.json") and "/cells/" in path for path in contents):
            raise ConnectionError("the network is down")
        send(files, contents)

    with monkeypatch.context() as patch:
        patch.setattr(remote, "send", fail_on_cells)
        with pytest.raises(daslice.DasliceError, match="the network is down"):
            daslice.run(build, url, **keys)
    assert daslice.run(build, url, **keys)["done"].all()
    assert len(computed) == 1
    assert daslice.load_traces(f"{url}/study").sizes["draw"] == 200
    assert "1 of 1 cells done" in CliRunner().invoke(app, ["status", f"{url}/study"]).output
    copy = daslice.merge([f"{url}/study"], f"{url}/copy", figures=False)
    xr.testing.assert_equal(daslice.load(f"{url}/copy"), copy)


def test_what_cannot_go_to_a_url_is_refused(machine, s3_options, tmp_path):
    with pytest.raises(daslice.DasliceError, match="must be a folder for an inference"):
        daslice.infer(lambda p: 0.0, {"a": (0, 1)}, out="memory://run")
    for out, words in [
        ("nowhere://x", "Protocol not known"),
        (Path("memory://x"), "has lost a slash"),
    ]:
        with pytest.raises(daslice.DasliceError, match=words):
            daslice.run(build, out, **KEYS)
    with pytest.raises(daslice.DasliceError, match=r"cannot use s3://absent/study: .*bucket"):
        daslice.run(build, "s3://absent", storage_options=s3_options, **KEYS)
    assert {path.name for path in tmp_path.iterdir()} <= {"first"}
