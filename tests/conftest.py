import os
import signal

# The tests run side by side on small matrices, where BLAS threads only get in each other's way.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# A shell makes its background jobs ignore Ctrl-C, which some tests press.
signal.signal(signal.SIGINT, signal.default_int_handler)

from pathlib import Path  # noqa: E402

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def measured():
    """The folder of measured records."""
    folder = os.environ.get("MHE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set MHE_DATA to the folder of measured records (see CONTRIBUTING.md)")
    return Path(folder)
