import pytest

import qiskit_hwlearn as hw


@pytest.fixture
def read(tmp_path):
    """Read a table given as text or bytes."""

    def read(content, *args, **options):
        path = tmp_path / "shots.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return hw.Records.from_csv(path, *args, **options)

    return read
