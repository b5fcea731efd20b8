from types import SimpleNamespace

import pyarrow as pa
import pytest

from beam_greedi.io import storage
from beam_greedi.io.formats import describe, restore, sources


@pytest.fixture
def load(tmp_path):
    """Writes files, given by name, to a new folder and reads it back, checking what every source promises."""

    def load(files, format="auto", columns=None, **options):
        folder = f"{tmp_path}/{len(list(tmp_path.iterdir()))}"
        for name, content in files.items():
            storage.write_bytes(f"{folder}/{name}", content.encode() if isinstance(content, str) else content)
        dataset = describe(folder, format, **options)
        found, tables, faults = list(sources(dataset)), [], []
        for source in found:
            rows, own = source.read(columns)
            assert rows.num_rows == source.size == source.read([])[0].num_rows
            assert rows.schema == pa.schema(map(dataset.schema.field, columns or dataset.schema.names))
            assert source.first == (None if dataset.kind == "graph" else sum(map(len, tables)))
            rows.validate(full=True)
            tables.append(rows)
            faults += [(source.where(f.row).removeprefix(f"{folder}/"), f.column, f.reason) for f in own]
        table = pa.concat_tables(tables)
        return SimpleNamespace(
            dataset=dataset,
            sources=found,
            rows=table.to_pylist(),
            columns=table.to_pydict(),
            faults=faults,
            notices=" ".join(dataset.notices),
            originals=lambda: restore(
                pa.concat_tables(s.originals(range(s.size)) for s in found)
            ).to_pydict(),
        )

    return load
