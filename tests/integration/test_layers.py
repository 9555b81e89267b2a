"""The check that keeps a folder from including one above it."""

import pytest

from support import ROOT

CHECK = ROOT / "tests/check-layers.sh"


@pytest.mark.parametrize("file, header, complaint", [
    ("src/server/a.c", "stats/b.h", None),
    ("src/stats/a.c", "server/b.h", "above"),
    ("src/store/a.h", "replication/replication.h", "above"),
    ("replication/core/a.c", "replication/replication.h", None),
    ("replication/core/a.c", "replication/net/b.h", "above"),
    ("replication/wire/a.c", "replication/core/b.h", "above"),
    ("src/base/a.c", "base/../server/b.h", "in no layer"),
    ("src/loose.c", "base/b.h", "not a layer"),
])
def test_only_lower_layers_may_be_included(cluster, tmp_path, file, header, complaint):
    for folder in ("src", "replication", (tmp_path / file).parent):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text(f'#include "{header}"\n')
    done = cluster.run(CHECK, tmp_path)
    if complaint is None:
        assert (done.returncode, done.stdout) == (0, "")
    else:
        assert done.returncode == 1
        assert done.stdout.startswith(f"{file}:1: ") and complaint in done.stdout
