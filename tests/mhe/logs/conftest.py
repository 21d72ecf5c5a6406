import pytest

import mhe


@pytest.fixture(scope="session")
def model():
    return mhe.Model.linear([[0.9]], [[1.0]], [[1.0], [2.0]], inputs=["Q"], outputs=["T", "flow"])


@pytest.fixture
def read(tmp_path, model):
    """Read logs given as text or bytes, which become the files 0.csv, 1.csv and so on."""

    def read(*contents, model=model, **options):
        paths = [tmp_path / f"{k}.csv" for k in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return mhe.read_log(paths, model, **options)

    return read
