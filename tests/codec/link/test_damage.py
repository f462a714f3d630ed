"""A receiver's cache, when another program uses it or something damages it."""

import sys

import pytest

import codec
from tests.codec.link.conftest import FILES, NAMES, get

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback")
ORIGINS = pytest.mark.parametrize("origin", ["place", "first"])


def filled(live, origin):
    """Starts the server, and gives the complete cache of u1, which no receiver has open."""
    live.serve()
    if origin == "place":
        placed(live).save(live.folder / "u1")
    else:
        live.receive().close()
    return live.folder / "u1"


def placed(live):
    return codec.place(codec.load(live.folder / "manifest"), codec.Library.open(live.library), "u1")


def serves_all(receiver):
    return [get(receiver, name).data for name in NAMES] == [FILES[name] for name in NAMES]


@ORIGINS
def test_a_cache_in_use_is_refused_to_all_who_would_change_it(live, cli, origin):
    path = filled(live, origin)
    receiver = live.receive(fill="background")
    stored = path.read_bytes()
    for fill in "first", "background", "listen":
        with pytest.raises(codec.OutputError, match="in use by another receiver"):
            live.receive(fill=fill)
    place = f"place {live.folder}/manifest --library {live.library} --user u1 -o {path}"
    for line in place, f"{place} --force", f"init {live.library} --memory 1 -o {path} --force":
        cli(line).assert_refused(1, "in use by a receiver")
    assert path.read_bytes() == stored and serves_all(receiver)
    receiver.close()
    assert cli(f"{place} --json").json["fetched_bytes"] == 0
