import numpy as np
import pytest

import codec
import sim
from tests.support import random_files, write_folder

from .conftest import at_once


def test_a_link_that_fills_by_listening_sends_what_replay_predicts(live):
    files = random_files(12, 30_000)
    live.library = write_folder(live.folder / "films", files)
    library = codec.Library.open(live.library)
    caches = {"memory": "50%", "design": "subsets:4,2"}
    codec.Manifest.create(library, **caches).save(live.folder / "manifest", force=True)
    rng = np.random.default_rng(0)
    # No receiver asks for a file twice, since it would then answer from what it has kept.
    windows = np.array([rng.permutation(list(files)) for _ in range(4)]).T.tolist()
    times, users = np.indices((len(windows), 4)).reshape(2, -1)
    log = sim.Workload.from_requests(np.ravel(windows).tolist(), times=times, clients=users)
    (row,) = sim.replay(log, users=4, windows=1, library=live.library, **caches).windows

    live.serve(window=30)
    receivers = [live.receive(f"u{n}", fill="listen", read_ahead=0) for n in range(1, 5)]
    for names in windows:
        assert at_once(list(zip(receivers, names, strict=True))) == [files[n] for n in names]
    assert live.metric("broadcast_bytes_total") == pytest.approx(row["coded_total_bytes"], rel=0.1)
    assert row["coded_total_bytes"] < 0.5 * row["requested_bytes"]
