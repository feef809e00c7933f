import pytest


@pytest.fixture
def file(tmp_path):
    def write(text, name="file", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text.encode(encoding))
        return path

    return write
