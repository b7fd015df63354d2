"""A Parquet file, or a folder of them as Spark, Dask and pandas write it, as one table."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ..system import optional

BUFFER = 2**16  # bytes of each column. Without it Arrow reads whole row groups.


def is_parquet(head: bytes) -> bool:
    return head.startswith(b"PAR1") and not head[4:5].isalnum() and b"\0" in head


def parts_in(folder: str) -> list[Path]:
    """With part 2 before part 10. Names that begin with a dot or an underscore are not parts."""

    def order(path: Path) -> list[Any]:
        return [int(x) if i % 2 else x for i, x in enumerate(re.split(r"([0-9]+)", str(path)))]

    def begins_as_parquet(path: Path) -> bool:
        with path.open("rb") as file:
            return is_parquet(file.read(2048))

    files = []
    for here, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if name[0] not in "._" or "=" in name]
        files += [Path(here, name) for name in names if name[0] not in "._"]
        if len(files) > 64 and not any(map(begins_as_parquet, files[:64])):
            return []
    # One that is only named as a part is damaged, which opening it reports.
    return sorted((x for x in files if x.suffix == ".parquet" or begins_as_parquet(x)), key=order)


class Parts:
    """After the columns in the files come those of folders named ``key=value``, and a pandas index
    that is stored as a range, unless it just counts from 0."""

    def __init__(self, root: str, paths: list[Path]) -> None:
        self.library = optional("pyarrow.parquet", "parquet", "reading Parquet")
        import pyarrow

        self.paths, self.length, schemas = paths, 0, []
        for path in paths:
            with self._opened(path) as file:
                schemas.append(file.schema_arrow)
                self.length += file.metadata.num_rows
            if sorted(schemas[-1].names) != sorted(schemas[0].names):
                raise ValueError(
                    f"{path.name!r} has other columns than {paths[0].name!r}. Give the path of one "
                    "file, or of a folder that holds the parts of one table."
                )
        folders = (path.relative_to(root).parts[:-1] for path in paths)
        self.keys = [dict(unquote(x).split("=", 1) for x in own if "=" in x) for own in folders]
        self.schema = schemas[0]
        if len(paths) > 1:
            self.schema = pyarrow.unify_schemas(schemas, promote_options="permissive")
        for name in (name for name in self.keys[0] if name not in self.schema.names):
            self.schema = self.schema.append(pyarrow.field(name, pyarrow.string()))
        indexes = (schemas[0].pandas_metadata or {}).get("index_columns", [])
        self.index = [name for name in indexes if name in self.schema.names]
        self.ranges: dict[str, range] = {}
        for x in (x for x in indexes if isinstance(x, dict)):
            name, values = str(x["name"] or "__index__"), range(x["start"], x["stop"], x["step"])
            plain = values == range(self.length) and not x["name"]
            if len(values) == self.length and not plain and name not in self.schema.names:
                self.schema = self.schema.append(pyarrow.field(name, pyarrow.int64()))
                self.index, self.ranges = [name], {name: values}

    def empty(self, kind: Any) -> Any:
        import pyarrow

        return pyarrow.array([], kind)

    def batches(self, rows: int, names: list[str]) -> Iterator[dict[str, Any]]:
        """The named columns, of at most so many rows at once."""
        import pyarrow

        def column(name: str) -> Any:
            if name in self.ranges:
                return pyarrow.array(self.ranges[name][first : first + len(batch)])
            return batch[name] if name in stored else pyarrow.repeat(keys.get(name), len(batch))

        first = 0
        for path, keys in zip(self.paths, self.keys, strict=True):  # noqa: B007
            with self._opened(path) as file:
                stored = set(file.schema_arrow.names)
                for batch in filter(len, file.iter_batches(rows, columns=[*stored & {*names}])):
                    yield {name: column(name) for name in names}
                    first += len(batch)

    def _opened(self, path: Path) -> Any:
        return self.library.ParquetFile(path, pre_buffer=False, buffer_size=BUFFER)
