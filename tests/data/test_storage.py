import errno
import os
import shutil
import uuid
from itertools import count
from pathlib import Path

import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem

from dgmm_dask.data.address.places import readable
from dgmm_dask.errors import ClusterError, DataError
from dgmm_dask.write import arrays, storage
from dgmm_dask.write.storage import Target

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture(params=["disk", "object store"])
def folder(request, tmp_path):
    """The brackets would break any step that read the path as a pattern."""
    if request.param == "disk":
        yield f"{tmp_path}/run[1]"
    else:
        before = dict(MemoryFileSystem.store)
        yield f"memory://bucket/{uuid.uuid4().hex}/run[1]"
        for name in MemoryFileSystem.store.keys() - before.keys():
            del MemoryFileSystem.store[name]


def save(path, value, overwrite=True, kind="model"):
    with Target(path, kind, overwrite).staged() as location:
        zarr.create_group(location.store).create_array("x", data=np.full(2, value), chunks=(1,))


def write_rows(array, path, name, overwrite):
    arrays.write_rows({name: array}, Target(path, "labels", overwrite))


def load(path):
    return zarr.open_group(readable(path), mode="r")["x"][:].tolist()


def entries(folder):
    fs, path = fsspec.url_to_fs(folder)
    return sorted(name.rsplit("/", 1)[-1] for name in fs.ls(path, detail=False))


def failing_rows(error=RuntimeError, when=lambda: None):
    def fail_late(block):
        if block[0] == 8:
            when()
            raise error
        return block

    return da.arange(12, chunks=4).map_blocks(fail_late, meta=np.array([0]))


def test_a_store_is_replaced_only_when_asked(folder):
    path = f"{folder}/a.zarr"
    save(path, 1, overwrite=False)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save(path, 2, overwrite=False)
    save(path, 3, overwrite="same kind")
    with pytest.raises(FileExistsError, match="holds model"):
        save(path, 4, overwrite="same kind", kind="labels")
    assert load(path) == [3, 3]
    assert entries(folder) == ["a.zarr"]


def test_another_tools_store_is_replaced_only_by_overwrite_true(folder):
    path = f"{folder}/a.zarr"
    zarr.create_array(path, data=np.ones(3), zarr_format=2)
    with pytest.raises(FileExistsError, match="other data"):
        save(path, 1, overwrite="same kind")
    save(path, 1)
    assert entries(path) == ["x", "zarr.json"]


@pytest.mark.parametrize("target", ["notes", "notes/thesis.txt"])
def test_what_is_not_a_store_is_never_replaced(folder, target):
    with fsspec.open(f"{folder}/notes/thesis.txt", "w", expand=False) as file:
        file.write("years of work")
    with pytest.raises(FileExistsError, match="not a Zarr store"):
        save(f"{folder}/{target}", 1)
    assert entries(f"{folder}/notes") == ["thesis.txt"]


def test_an_empty_folder_is_used_and_a_link_is_followed(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to("real")
    save(tmp_path / "link", 1, overwrite=False)
    save(tmp_path / "link", 2)
    assert (tmp_path / "link").is_symlink()
    assert load(tmp_path / "real") == [2, 2]


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError(errno.ENOSPC, "No space left")])
def test_a_failed_write_leaves_the_earlier_store_and_nothing_else(folder, error):
    path = f"{folder}/a.zarr"
    save(path, 1)
    with pytest.raises((KeyboardInterrupt, OSError)):
        write_rows(failing_rows(error), path, name="x", overwrite=True)
    assert load(path) == [1, 1]
    assert entries(folder) == ["a.zarr"]


class Killed(BaseException):
    """From the first of these on, nothing more reaches the storage, as if the process had died."""


def kill_after(patch, n_changes):
    changes = count()

    def mortal(change):
        def call(*args, **kwargs):
            if next(changes) >= n_changes:
                raise Killed
            return change(*args, **kwargs)

        return call

    for owner in (LocalFileSystem, MemoryFileSystem):
        for name in ("cp_file", "pipe_file", "rm", "rm_file"):
            patch.setattr(owner, name, mortal(getattr(owner, name)))
    patch.setattr(os, "replace", mortal(os.replace))


def test_a_kill_at_any_step_of_the_swap_leaves_a_whole_store(folder, monkeypatch):
    path, seen = f"{folder}/a.zarr", set()
    for n_changes in count():
        save(path, 1)  # which also clears up after the last kill
        assert entries(folder) == ["a.zarr"]
        with monkeypatch.context() as patch:
            try:
                with Target(path, "model", True).staged() as location:
                    zarr.create_group(location.store).create_array(
                        "x", data=np.full(2, 2), chunks=(1,)
                    )
                    patch.setattr(storage, "_seal", lambda *_: None)  # Zarr's own writes may live
                    kill_after(patch, n_changes)
                break
            except Killed:
                pass
        assert load(path) in ([1, 1], [2, 2])
        seen.add((load(path)[0], readable(path) == path))
        with pytest.raises(FileExistsError):
            Target(path, "model", False).check()
    assert seen == {(1, True), (1, False), (2, True)}


def test_a_first_write_does_not_open_until_it_is_whole_and_can_be_retried(folder, monkeypatch):
    path = f"{folder}/a.zarr"

    def check_closed():
        with pytest.raises((DataError, FileNotFoundError)):
            load(path)
        with pytest.raises(FileNotFoundError):
            zarr.open_group(path, mode="r")

    with monkeypatch.context() as patch:
        patch.setattr(storage, "_tidy", lambda *_: None)
        with pytest.raises(Killed):
            write_rows(failing_rows(Killed, check_closed), path, name="old", overwrite=False)
    check_closed()
    monkeypatch.delattr(MemoryFileSystem, "cp_file")  # large data are not copied
    write_rows(da.arange(3), path, name="x", overwrite=False)
    assert load(path) == [0, 1, 2]
    assert entries(path) == ["x", "zarr.json"]


def test_of_two_writers_at_once_the_later_wins(folder):
    path = f"{folder}/a.zarr"
    with (
        pytest.raises(FileExistsError, match="another process"),
        Target(path, "model", True).staged(),
    ):
        save(path, 2)
    assert load(path) == [2, 2]


def test_the_check_finds_trouble_early_and_creates_nothing(tmp_path):
    Target(tmp_path / "a/b/c.zarr", "model", False).check()
    too_many = 2 * shutil.disk_usage(tmp_path).total
    with pytest.raises(OSError, match=r"needs about .* free"):
        Target(tmp_path / "c.zarr", "model", False).check(too_many)
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="cannot write"):
        Target(tmp_path / "file/c.zarr", "model", False).check()


def test_credentials_in_a_url_are_refused_and_not_shown():
    with pytest.raises(ValueError, match="environment") as caught:
        Target("memory://me:hunter2@bucket/a.zarr", "model", False).check()
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "lazy",
    [
        lambda rows: rows,
        lambda rows: da.from_array(rows, chunks=((1, 0, 17, 9, 23), (1, 2))),
        lambda rows: da.from_array(rows, chunks=7)[da.ones(50, dtype=bool, chunks=7)],
    ],
    ids=["numpy", "irregular chunks", "unknown chunks"],
)
def test_every_row_is_written(tmp_path, lazy):
    rows = np.arange(150.0).reshape(50, 3)
    write_rows(lazy(rows), tmp_path / "p.zarr", name="probabilities", overwrite=False)
    stored = xr.open_zarr(tmp_path / "p.zarr")
    assert stored.attrs == {"dgmm_dask": {"kind": "labels", "format_version": 1}}
    np.testing.assert_array_equal(stored["probabilities"].transpose("sample", "component"), rows)


@pytest.mark.filterwarnings("error")
def test_coordinates_are_kept(tmp_path):
    labels = xr.DataArray(
        da.from_array(np.arange(-1, 11).reshape(4, 3), chunks=((1, 3), 3)),
        dims=("time", "site"),
        coords={
            "time": np.arange(4).astype("datetime64[D]").astype("datetime64[ns]"),
            "site": ["Åre", "b", "c"],
            "height": (("time", "site"), da.arange(12.0).reshape(4, 3).rechunk((3, 1))),
        },
    )
    labels["height"].encoding["chunks"] = (2, 2)  # as if read from a store
    write_rows(labels, tmp_path / "map.zarr", name="labels", overwrite=False)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "map.zarr")["labels"], labels)
    write_rows(labels.stack(row=[...]), tmp_path / "rows.zarr", name="labels", overwrite=False)
    assert xr.open_zarr(tmp_path / "rows.zarr")["site"].values.tolist() == ["Åre", "b", "c"] * 4


def test_chunks_written_to_another_machines_disk_are_missed(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "run", lambda *_: None)
    with pytest.raises(ClusterError, match="0 of the 3 chunks"):
        write_rows(da.zeros(9, chunks=3), tmp_path / "a.zarr", name="x", overwrite=False)
    assert not list(tmp_path.iterdir())


def test_labels_of_format_1_still_open():
    stored = xr.open_zarr(readable(FORMATS / "labels-1.zarr"))
    assert stored.attrs["dgmm_dask"] == {"kind": "labels", "format_version": 1}
    assert stored["labels"].values.tolist() == [0, 2, -1, 1]
