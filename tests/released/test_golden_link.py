"""Version 1 of the link, as release 0914993 spoke it. Never regenerate these files."""

import json
import shutil
import sys
from pathlib import Path

import pytest

import codec
from codec import link
from codec.link._protocol import messages
from codec.link._protocol.listener import Listener
from codec.link._protocol.messages import Channel, Start
from codec.link._protocol.packets import Packet, TaggedStream
from codec.link._protocol.repair import Outgoing
from tests.codec.link.conftest import ask, get
from tests.support import write_folder

GOLDEN = Path(__file__).parents[1] / "golden" / "link1"
CONTENTS = json.loads((GOLDEN / "contents.json").read_bytes())
FILES = {name: bytes.fromhex(text) for name, text in CONTENTS["files"].items()}
KEY = CONTENTS["key"].encode()
NUMBER = CONTENTS["broadcast_number"]
BROADCAST = (GOLDEN / "broadcast").read_bytes()
PACKET_BYTES = 1472


def stream():
    return TaggedStream(KEY, bytes.fromhex(CONTENTS["stream"]))


def datagrams():
    """The broadcast's own four packets, and then three of repair."""
    stored = (GOLDEN / "packets").read_bytes()
    return [stored[at : at + PACKET_BYTES] for at in range(0, len(stored), PACKET_BYTES)]


def channel(is_server):
    server_nonce = bytes.fromhex(CONTENTS["server_nonce"])
    return Channel(KEY, server_nonce, CONTENTS["receiver_nonce"].encode(), is_server)


def test_the_server_still_writes_the_packets():
    outgoing = Outgoing(BROADCAST, stream().chunk_bytes)
    packets = [Packet(NUMBER, 0, chunk, outgoing.chunk(0, chunk)) for chunk in range(7)]
    assert [stream().pack(packet) for packet in packets] == datagrams()


@pytest.mark.parametrize("lost", [0, 3])
def test_a_receiver_still_reads_and_mends_the_packets(lost):
    listener = Listener(stream())
    listener.want("film/0.ts")
    listener.start(Start(NUMBER, len(BROADCAST), "film/0.ts"))
    for datagram in datagrams()[lost:]:
        listener.receive(datagram)
    assert [(one.data, one.names) for one in listener.arrived] == [(BROADCAST, ["film/0.ts"])]
    assert codec.decode(BROADCAST, codec.Cache.load(GOLDEN / "u1.cache")) == FILES["film/0.ts"]


@pytest.mark.parametrize("side", ["server", "receiver"])
def test_the_messages_keep_their_bytes(side):
    writer = channel(is_server=side == "server")
    reader = channel(is_server=side != "server")
    for stored in CONTENTS[f"from_{side}"]:
        message = messages.parse(json.dumps(stored["message"]).encode())
        assert writer.authenticate(message).hex() == stored["frame"]
        assert reader.open(bytes.fromhex(stored["frame"])) == message


@pytest.mark.skipif(sys.platform != "linux", reason="needs broadcast on loopback")
def test_a_released_receivers_cache_serves_with_nothing_fetched(tmp_path):
    library = write_folder(tmp_path / "library", FILES)
    cache = shutil.copy(GOLDEN / "u1.cache", tmp_path)
    with (
        link.serve(GOLDEN / "manifest", library, listen="127.0.0.1:0") as server,
        link.receive(server.url, "u1", cache, listen="127.0.0.1:0") as receiver,
    ):
        assert {name: get(receiver, name).data for name in FILES} == FILES
        lines = ask(server.url, "/metrics").data.decode().splitlines()
    metrics = dict(line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
    assert set(CONTENTS["metrics"]) <= set(metrics)
    assert float(metrics["codedcache_placement_bytes_total"]) == 0
    assert float(metrics['codedcache_link_bytes_total{kind="http"}']) == 0
    assert Path(cache).read_bytes() == (GOLDEN / "u1.cache").read_bytes()
