"""A server never serves its own files, by whatever name its folder leads to them."""

import gzip
import os
import shutil
import sys

import pytest

from benches.certificates import write_certificate
from tests.codec.link.conftest import FILES, eventually, get
from tests.support import write_folder

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback"),
    pytest.mark.usefixtures("brisk"),
]

OWN = ("key", "tls.key", "tls.crt", "log", "state/state.sqlite", "state/lock")


def start(live, home):
    """A server whose own files are in `home`, and a receiver."""
    if not (home / "tls.key").exists():
        write_certificate(home)
    (home / "key").write_text("0123456789abcdef")
    own = {"key_file": home / "key", "tls_cert": home / "tls.crt", "tls_key": home / "tls.key"}
    live.learn(state=home / "state", access_log=home / "log", **own)
    trusted = shutil.copy(home / "tls.crt", live.folder / "trusted")
    return live.box(key_file=home / "key", ca_file=trusted)


def served(receiver, names):
    return [name for name in names if get(receiver, name).status != 404]


def settle(live, receiver):
    """Wait until the receiver's manifest has all that is in the folder now."""
    name = f"marker{len(os.listdir(live.library))}"
    (live.library / name).write_bytes(name.encode())
    assert get(receiver, name).status == 200
    eventually(lambda: "Cache-Control" not in get(receiver, name).headers)


@pytest.mark.parametrize("is_early", [True, False])
@pytest.mark.parametrize(("home", "target"), [("site", ".."), ("site/films", ".")])
def test_a_link_to_a_folder_leads_to_none_of_them(live, home, target, is_early):
    (live.folder / "site").mkdir()
    live.library = live.library.rename(live.folder / "site/films")
    (live.folder / home / "public").write_bytes(b"public")
    if is_early:
        (live.library / "link").symlink_to(target)
    receiver = start(live, live.folder / home)
    if not is_early:
        (live.library / "link").symlink_to(target)
    names = [f"link/{name}" for name in (*OWN, "public")]
    assert served(receiver, names) == ["link/public"]
    settle(live, receiver)
    assert served(receiver, names) == ["link/public"]


def test_links_to_them_and_copies_of_the_keys_are_not_served(live):
    home = write_folder(live.folder / "home", {"key": b""})
    write_certificate(home)
    (home / "tls.key").rename(live.folder / "real.key")
    (home / "tls.key").symlink_to(live.folder / "real.key")
    receiver = start(live, home)
    for number, name in enumerate(OWN):
        (live.library / f"soft{number}").symlink_to(home / name)
    for number, name in enumerate(OWN[:-1]):
        os.link((home / name).resolve(), live.library / f"hard{number}")
    for number, name in enumerate(OWN[:2]):
        shutil.copy(home / name, live.library / f"copy{number}")
    names = [name for name in os.listdir(live.library) if name[:4] in ("soft", "hard", "copy")]
    assert len(names) == 13 and served(receiver, names) == []
    settle(live, receiver)
    assert served(receiver, names) == []


def test_a_tls_key_that_is_a_link_is_private_and_so_are_its_earlier_versions(live):
    archive = write_folder(live.library / "archive", {"notes": b"public"})
    write_certificate(archive)
    (archive / "tls.key").rename(archive / "privkey1.pem")
    write_certificate(live.library)
    (live.library / "tls.key").rename(archive / "privkey2.pem")
    (live.library / "tls.key").symlink_to("archive/privkey2.pem")
    receiver = start(live, live.library)
    names = ["tls.key", "archive/privkey1.pem", "archive/privkey2.pem", "archive/notes"]
    assert served(receiver, names) == ["archive/notes"]


def test_rotated_and_renewed_ones_stay_private(live):
    receiver = start(live, live.library)
    assert get(receiver, "a.ts").data == FILES["a.ts"]
    (live.library / "log").rename(live.library / "c d/any name")
    (live.library / "tls.key").rename(live.library / "c d/retired")
    write_certificate(live.library)
    shutil.copy(live.library / "tls.crt", live.folder / "trusted")
    rotated = {name: gzip.compress(b"a line") for name in ("log.1", "log.2.gz", "log-20261225")}
    write_folder(live.library, rotated | {"log.mp4": b"a film", "logs": b"of wood"})
    names = ["c d/any name", "c d/retired", *OWN, *rotated, "log.mp4", "logs"]
    assert served(receiver, names) == ["log.mp4", "logs"]
    settle(live, receiver)
    assert served(receiver, names) == ["log.mp4", "logs"]


def test_a_library_under_the_state_is_served(live):
    live.learn(state=live.folder)
    assert get(live.box(), "c d/é%?.mp4").status == 200
