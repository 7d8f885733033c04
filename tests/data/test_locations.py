import errno

import pytest

from dgmm_dask.data.address import faults
from dgmm_dask.data.address.locations import absolute, described, redacted


@pytest.mark.parametrize(
    ("path", "shown"),
    [
        ("s3://key:sec/ret@bucket/a.zarr", "s3://bucket/a.zarr"),
        ("https://user:p@ss@host:8000/a.zarr?token=abc", "https://host:8000/a.zarr"),
        ("zip::https://token@host/a.zip", "zip::https://host/a.zip"),
        ("s3://bucket/run@2/a.zarr", "s3://bucket/run@2/a.zarr"),
        ("/data/what?/a@b.zarr", "/data/what?/a@b.zarr"),
    ],
)
def test_only_credentials_are_redacted(path, shown):
    assert redacted(path) == shown


def test_errors_that_quote_pieces_of_a_url_lose_its_credentials():
    text = described(ValueError("bad bucket 'AKIA:sec'"), "s3://AKIA:sec/xyz@bucket/a.zarr")
    assert text == "ValueError: bad bucket '***:***'"


def test_paths_become_absolute_and_urls_stay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert absolute("a.zarr") == absolute(f"file://{tmp_path}/a.zarr") == str(tmp_path / "a.zarr")
    assert absolute("s3://bucket/a.zarr") == "s3://bucket/a.zarr"


def test_only_faults_on_the_way_to_the_data_count_as_passing():
    passing = [ConnectionResetError(), TimeoutError(), OSError(errno.EBUSY, "slow down")]
    lasting = [FileNotFoundError(), PermissionError(), OSError("not gzip"), RuntimeError("zstd")]
    assert all(map(faults.is_outage, passing))
    assert not any(map(faults.is_outage, lasting))
