"""The files of a folder of Parquet and their partitions, as `pyarrow.dataset` finds them."""

import re
from typing import Any
from urllib.parse import unquote

from dask.utils import natural_sort_key

from dgmm_dask.data.address.files import File
from dgmm_dask.data.address.places import Place
from dgmm_dask.data.tables.arrow import pa
from dgmm_dask.errors import DataWarning, listed, require, warn


def find_parts(folder: File) -> tuple[dict[File, dict[str, Any]], list[str]]:
    """In order, each file and the values of its partitions; and notes."""
    ds, place = require("pyarrow.dataset", "tables"), Place.at(folder.location, folder.options)
    # Given a schema, Arrow opens no file.
    paths = folder.ask(lambda: ds.dataset(place.path, pa.schema([]), "parquet", place.fs).files)
    found = [path.removeprefix(f"{place.path}/") for path in paths]
    names, notes = [name for name in found if (folder / name).is_parquet()], []
    if others := sorted(set(found) - set(names)):
        notes.append(f"Left out the files {listed(others)} in {folder}, which are not Parquet.")
    if "/" not in "".join(names) and names != (names := sorted(names, key=natural_sort_key)):
        notes.append(f"Read {folder} with part 2 before part 10, as Dask does and pandas does not.")
    if any((place / log).exists() for log in ("_delta_log", ".hoodie")):
        doubt = f"the log of the table {folder} is not read, so deleted rows may be among these"
        warn(DataWarning(f"{doubt}; export the table to plain Parquet"))
    types: dict[str, Any] = {}
    for key, value in (pair for name in names for pair in re.findall("([^/=]+)=([^/]*)/", name)):
        # Arrow would read the id 007 as 7.
        whole = re.fullmatch(r"0|-?[1-9][0-9]{0,17}|__HIVE_DEFAULT_PARTITION__", value)
        types[unquote(key)] = types.get(unquote(key), pa.int64()) if whole else pa.string()
    hive = ds.HivePartitioning(pa.schema(types))
    return {folder / name: ds.get_partition_keys(hive.parse(name)) for name in names}, notes
