"""Some lines of JSON as Arrow's columns.

Arrow reads what is regular. Whatever it declines goes to the json module, which knows the line of
a fault, and lets a column hold both numbers and text.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from dgmm_dask.arguments import both
from dgmm_dask.data.tables.arrow import pa
from dgmm_dask.data.tables.text import count_lines
from dgmm_dask.errors import DataError, require

REMEDY = (
    "write one object on each line, as pandas does with to_json(path, orient='records', "
    "lines=True), or jq -c '.[]' does from an array"
)


@dataclass(frozen=True)
class Lines:
    data: bytes
    name: str  # of the file
    encoding: str
    first: int  # the number of the first line

    def table(self, schema: Any = None) -> Any:
        """The columns of the `schema`, or else all, in the types that their values suggest."""
        arrow_json, data = require("pyarrow.json", "tables"), self._as_utf8()
        others = "infer" if schema is None else "ignore"
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            if data.lstrip().startswith(b"{"):  # Arrow may crash on a first value of null.
                return arrow_json.read_json(
                    pa.BufferReader(data),
                    arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1),
                    arrow_json.ParseOptions(schema, unexpected_field_behavior=others),
                )
        rows = list(self.objects())
        if schema is None:
            types = dict.fromkeys(key for row in rows for key in row)
        else:
            types = {own.name: own.type for own in schema}
        columns = {key: _array([row.get(key) for row in rows], types[key]) for key in types}
        return pa.table(columns)

    def objects(self) -> Iterator[dict[str, Any]]:
        for number, line in enumerate(self._as_utf8().splitlines(), self.first):
            if not line.strip():
                continue
            try:
                row = json.loads(line)
            except (ValueError, RecursionError):
                row = None
            if not isinstance(row, dict):
                raise DataError(
                    f"{self.name}, line {number:,}: {line.decode()[:40]!r} is not one whole JSON "
                    f"object, so the file is not JSON Lines, or is cut short; {REMEDY}"
                )
            yield row

    def _as_utf8(self) -> bytes:
        if self.data.isascii():
            return self.data
        try:
            return self.data.decode(self.encoding).removeprefix("\ufeff").encode()
        except UnicodeDecodeError as error:
            line = self.first + count_lines(self.data[: error.start])
            raise DataError(
                f"{self.name}, line {line:,} is not in {self.encoding}; give its encoding, such "
                f"as {both('encoding', 'cp1252')}, or save it as UTF-8"
            ) from None


def without_times(kind: Any) -> Any:
    """Arrow takes some text for times, which would lose its spelling."""
    if pa.types.is_list(kind):
        return pa.list_(without_times(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct([own.with_type(without_times(own.type)) for own in kind])
    return pa.string() if pa.types.is_timestamp(kind) else kind


def _array(values: list[Any], kind: Any) -> Any:
    """Of that type, if one is given. Values of several kinds become text."""
    if kind == pa.float64():
        values = [value if value is None else float(value) for value in values]
    with suppress(pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):
        return pa.array(values, kind)
    spelt = [x if x is None or isinstance(x, str) else json.dumps(x) for x in values]
    return pa.array(spelt, pa.string())
