"""Stream the rows of tables into a store."""

from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, repeat

import numpy as np
import zarr

from dgmm_dask.data.tables.choice import Choice
from dgmm_dask.data.tables.table import regrouped
from dgmm_dask.errors import DataError
from dgmm_dask.write import arrays
from dgmm_dask.write.storage import STAMP, Target


def write_samples(choice: Choice, target: Target) -> None:
    dtype, names = choice.dtype, choice.names
    row_bytes = choice.n_features * dtype.itemsize
    target.check(n_bytes=row_bytes * sum(table.n_rows or 0 for table in choice.tables))
    sources = zip(choice.tables, choice.positions, strict=True)
    batches = chain.from_iterable(table.numbers(own, dtype) for table, own in sources)
    chunks = regrouped(batches, repeat(arrays.rows_per_chunk(row_bytes)))
    if (first := next(chunks, None)) is None:
        raise DataError(f"{choice.tables[0].name} has no rows of data")
    with target.staged(root_last=True) as draft:
        samples = arrays.create_array(draft / "samples", first.shape, len(first), dtype)
        with ThreadPoolExecutor(1) as thread:  # to write one chunk while the next is read
            writing: Future[object] = thread.submit(samples.__setitem__, slice(None), first)
            for chunk in chunks:
                writing.result()
                writing = thread.submit(samples.append, chunk)
            writing.result()
        if names:
            labels = zarr.create_array(
                (draft / "feature").store,
                shape=(len(names),),
                dtype=str,
                dimension_names=["feature"],
                zarr_format=3,
            )
            labels[:] = np.array(names, dtype=object)
        stamp = {STAMP: {"left_out": choice.left_out}}
        zarr.create_group(draft.store, zarr_format=3, attributes=stamp)
