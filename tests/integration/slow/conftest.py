"""The fixtures that the slow tests share."""

import pytest

from roots import shell
from support import ROOT, require


@pytest.fixture(scope="session")
def source(tmp_path_factory):
    """A copy of the tracked files as they are now, with a configure script."""
    require((ROOT / ".git").exists(), "needs a git checkout")
    copy = tmp_path_factory.mktemp("source")
    shell('git ls-files -z | xargs -0 cp --parents --target-directory "$COPY"', ROOT, COPY=copy)
    shell("autoreconf --install", copy)
    return copy
