"""Whatever fails in a write, a whole store is left, and nothing of anyone else's is deleted."""

import os
import shutil
from itertools import count

import dask.array as da
import numpy as np
import pytest
import zarr

import dgmm_dask
from dgmm_dask.data.address.places import Place, readable
from dgmm_dask.write import arrays, swap
from dgmm_dask.write.storage import Target
from tests.data.lasting import Lasting


def save(path, value, overwrite=True):
    with Target(path, "model", overwrite).staged() as draft:
        zarr.create_group(draft.store).create_array("x", data=np.full(1, value))


def load(path):
    return int(zarr.open_group(readable(path), mode="r")["x"][0])


def failing(monkeypatch, where, number, after):
    """Refuse the request with this `number`, or lose its answer. Gives the count of requests."""
    requests = count()

    def hook(name, done):
        if done == after and next(requests) == number:
            raise PermissionError(f"{name} is refused")

    def hooked(name, call):
        def request(*arguments, **keywords):
            hook(name, False)
            found = call(*arguments, **keywords)
            hook(name, True)
            return found

        return request

    if where == "disk":
        for name in ("replace", "rmdir", "remove", "unlink", "fsync", "scandir"):
            monkeypatch.setattr(os, name, hooked(name, getattr(os, name)))
    else:
        monkeypatch.setattr(Lasting, "hook", hook)
    return requests


@pytest.mark.parametrize(
    ("where", "after"),
    [
        ("disk", False),
        ("disk", True),
        pytest.param("lasting", False, marks=pytest.mark.slow),
        pytest.param("lasting", True, marks=pytest.mark.slow),
    ],
)
def test_each_request_of_a_replacement_may_fail(tmp_path, monkeypatch, where, after):
    path, seen = f"{'lasting://' * (where != 'disk')}{tmp_path}/now/a.zarr", set()
    save(tmp_path / "before/a.zarr", 1)
    for number in count():
        shutil.rmtree(tmp_path / "now", ignore_errors=True)
        shutil.copytree(tmp_path / "before", tmp_path / "now")
        with monkeypatch.context() as patch:
            requests = failing(patch, where, number, after)
            try:
                save(path, 2)
                returned = True
            except OSError:
                returned = False
        seen.add((returned, load(path)))
        if next(requests) <= number:
            break
        if (workspace := tmp_path / "now/a.zarr.dgmm-dask-work").exists():
            save(path, 3)  # which tidies up
            assert (load(path), workspace.exists()) == (3, False)
    assert {(True, 2), (False, 1)} <= seen <= {(True, 2), (False, 1), (False, 2)}


def test_folders_that_outlived_a_deleted_model_are_no_obstacle(tmp_path):
    save(path := f"lasting://{tmp_path}/a.zarr", 1)
    for file in [each for each in tmp_path.rglob("*") if each.is_file()]:
        file.unlink()
    save(path, 2, overwrite=False)
    assert load(path) == 2


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("hidden", ["at first", "always"])
def test_a_listing_that_looks_empty_gives_no_right_to_delete(
    tmp_path, monkeypatch, hidden, in_place
):
    (thesis := tmp_path / "notes/thesis.txt").parent.mkdir()
    thesis.write_text("years of work")
    files = Place.files
    monkeypatch.setattr(Place, "is_vacant", lambda _: True)
    if hidden == "always":
        monkeypatch.setattr(
            Place, "files", lambda at: [] if at.path.endswith("notes") else files(at)
        )
    target = Target(f"lasting://{thesis.parent}", "labels", False)
    with pytest.raises(OSError, match=r"holds other files|lacks a file that was just written"):
        save(target.path, 1) if not in_place else arrays.write_rows({"x": da.ones(2)}, target)
    assert [path.name for path in tmp_path.rglob("*")] == ["notes", "thesis.txt"]


def test_the_earlier_store_is_kept_while_other_files_hold_its_place(tmp_path):
    save(path := tmp_path / "a.zarr", 1)
    place = Place.at(path)
    os.renames(place.path, place.earlier.path)
    swap.put(place / "thesis.txt", b"years of work")
    with pytest.raises(OSError, match="not empty"):
        swap.settle(place)
    assert (load(place.earlier.path), os.listdir(path)) == (1, ["thesis.txt"])


@pytest.mark.parametrize("protocol", ["", "lasting://"])
def test_files_that_were_put_inside_a_store_outlive_its_replacement(tmp_path, protocol):
    save(path := f"{protocol}{tmp_path}/a.zarr", 1)
    zarr.open_group(tmp_path / "a.zarr", mode="a").create_array("outdated", data=np.ones(1))
    save(tmp_path / "a.zarr/inner.zarr", 5)
    (tmp_path / "a.zarr/notes").mkdir()
    for name in ("README", "notes/why.txt"):
        (tmp_path / "a.zarr" / name).write_text(name)
    save(path, 2, overwrite="same kind")
    assert sorted(os.listdir(tmp_path / "a.zarr")) == [
        "README",
        "inner.zarr",
        "notes",
        "x",
        "zarr.json",
    ]
    assert load(tmp_path / "a.zarr/inner.zarr") == 5
    assert (load(path), (tmp_path / "a.zarr/notes/why.txt").read_text()) == (2, "notes/why.txt")


def test_all_of_a_store_is_on_the_disk_before_it_takes_the_name(tmp_path, monkeypatch):
    synced, fsync, replace, at_rename = set(), os.fsync, os.replace, {}

    def syncing(descriptor):
        synced.add(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    def renaming(source, target):
        at_rename[str(target)] = set(synced)
        synced.clear()
        replace(source, target)

    monkeypatch.setattr(os, "fsync", syncing)
    monkeypatch.setattr(os, "replace", renaming)
    save(path := tmp_path / "a.zarr", 1)
    assert {each.stat().st_ino for each in (path, *path.rglob("*"))} <= at_rename[str(path)]
    assert tmp_path.stat().st_ino in synced


def test_no_right_to_delete_is_found_before_any_work(tmp_path, monkeypatch):
    def hook(name, _):
        if name == "rm_file":
            raise PermissionError("refused")

    monkeypatch.setattr(Lasting, "hook", hook)
    with pytest.raises(PermissionError, match="cannot be deleted"):
        Target(f"lasting://{tmp_path}/a.zarr", "model", False).check()


def test_a_model_and_a_checkpoint_are_written_through_an_outage(tmp_path, monkeypatch):
    requests, rows = count(), np.random.default_rng(0).normal(size=(60, 2))

    def hook(name, done):
        if next(requests) % 23 == 0:
            raise ConnectionResetError(name)

    monkeypatch.setattr("dgmm_dask.data.address.retries.PAUSES", (0,) * 9)
    monkeypatch.setattr(Lasting, "hook", hook)
    result = dgmm_dask.fit(rows, 1, "full", checkpoint=f"lasting://{tmp_path}/saved")
    result.save(f"lasting://{tmp_path}/m.zarr")
    np.testing.assert_array_equal(
        dgmm_dask.load(tmp_path / "m.zarr").model.means, result.model.means
    )
    assert (tmp_path / "saved/pass-000001.npz").exists()


def test_a_second_writer_cannot_make_the_first_delete_the_earlier_store(tmp_path, monkeypatch):
    save(path := f"lasting://{tmp_path}/a.zarr", 1)
    copy = swap.copy

    def overtaken(source, target):
        if target.path.endswith("earlier/zarr.json"):  # the other writer begins by tidying up
            swap.settle(Place.at(path))
        copy(source, target)

    monkeypatch.setattr(swap, "copy", overtaken)
    with pytest.raises(FileExistsError, match="another process"):
        save(path, 2)
    assert load(path) == 1
