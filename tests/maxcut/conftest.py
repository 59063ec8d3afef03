import pytest

from torch_vr.maxcut import read_graph


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """`read_graph` on a file with the given text or bytes."""
    path = tmp_path_factory.mktemp("graphs") / "graph.txt"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_graph(path, **options)

    return read
