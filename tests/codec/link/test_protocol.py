"""The protocol on a made-up network, which loses, repeats, reorders and spoils with a seed."""

import math
import random
import struct
from contextlib import suppress

import pytest
from blake3 import blake3
from hypothesis import given, settings
from hypothesis import strategies as st

import codec
from codec.link import _limits as limits
from codec.link._protocol import messages, packets
from codec.link._protocol.listener import Listener
from codec.link._protocol.messages import Channel, Fetch, Lack, Sent, Start, Want
from codec.link._protocol.packets import CHUNK_BYTES, Packet, TaggedStream
from codec.link._protocol.sender import Offers, Sender
from codec.link._protocol.windows import Request

KEY = b"k" * 16
NONCE = b"n" * 16


class Network:
    """`paths[receiver]` turns a datagram into those that arrive. None never answers."""

    def __init__(self, paths, chunk_bytes=CHUNK_BYTES):
        self.paths = paths
        self.stream = TaggedStream(KEY, NONCE, chunk_bytes)
        self.sender = Sender(window=1)
        self.sender.chunk_bytes = chunk_bytes
        self.listeners = {receiver: Listener(self.stream) for receiver in paths}
        self.now = 0.0
        self.packets = 0
        for receiver in paths:
            self.sender.listen(receiver, True)

    def deliver(self, data):
        """By receiver, the bytes that it got or the reason why not, and when."""
        for receiver, listener in self.listeners.items():
            listener.want("file")
            self.sender.want(Request(receiver, "file", 1, self.now))
        self.sender.start(self.sender.take_small(), data)
        outcomes = {}
        for _ in range(10_000):
            self._send_packets()  # They overtake the messages.
            deadline = self.sender.advance(self.now)
            had_messages = bool(self.sender.outbox)
            self._pass_messages(outcomes)
            if not had_messages and not self._send_packets():
                if deadline == math.inf:
                    return outcomes
                self.now = deadline
        pytest.fail("it never ends")

    def _send_packets(self):
        before = self.packets
        while taken := self.sender.next_packets(1):
            self.packets = self.packets + 1
            datagram = self.stream.pack(taken[0][0])
            for receiver, path in self.paths.items():
                for heard in path(datagram) if path else ():
                    self.listeners[receiver].receive(heard)
        return self.packets > before

    def _pass_messages(self, outcomes):
        while self.sender.outbox:
            receiver, message = self.sender.outbox.popleft()
            listener = self.listeners[receiver]
            if isinstance(message, Fetch):
                outcomes[receiver] = message.reason, self.now
                listener.forget(message.name)
            elif self.paths[receiver] and isinstance(message, Start):
                listener.start(message)
            elif self.paths[receiver] and isinstance(message, Sent):
                listener.sent(message.broadcast)
        for receiver, listener in self.listeners.items():
            while listener.outbox:
                self.sender.report(receiver, listener.outbox.popleft(), self.now)
            while listener.arrived:
                outcomes[receiver] = listener.arrived.popleft()[0], self.now


def losing(fraction, seed):
    rng = random.Random(seed)
    return lambda datagram: [] if rng.random() < fraction else [datagram]


def unruly(seed):
    rng = random.Random(seed)
    held = []
    burst = 0
    foreign = [TaggedStream(b"other key", NONCE), TaggedStream(KEY, NONCE[:4] + b"another run.")]

    def path(datagram):
        nonlocal burst
        burst = rng.randrange(20) if rng.random() < 0.01 else max(0, burst - 1)
        spoilt = bytearray(datagram)
        spoilt[rng.randrange(len(spoilt))] ^= 1 << rng.randrange(8)
        forged = rng.choice(foreign).pack(Packet(0, 0, rng.randrange(9), bytes(CHUNK_BYTES)))
        held.extend([datagram] * rng.choice([0, 1, 1, 1, 1, 1, 1, 1, 2, 3]) * (not burst))
        held.append(
            rng.choice([bytes(spoilt), forged, datagram[: rng.randrange(1472)], datagram + b"!"])
        )
        rng.shuffle(held)
        return [held.pop() for _ in range(len(held) - rng.randrange(3))]

    return path


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**32), st.sampled_from([1, CHUNK_BYTES, CHUNK_BYTES + 1, 30_000, 300_000]))
def test_packets_that_are_lost_repeated_reordered_cut_or_foreign(seed, size):
    network = Network({n: unruly(seed + n) for n in range(3)})
    rng = random.Random(seed)
    for data in (rng.randbytes(size), rng.randbytes(size)):
        assert [got for got, _ in network.deliver(data).values()] == [data] * 3


@pytest.mark.parametrize(("loss", "most"), [(0, 1), (0.05, 1.08), (0.2, 1.3)])
def test_one_repair_packet_mends_every_receiver(loss, most):
    data = random.Random(0).randbytes(1100 * CHUNK_BYTES)
    network = Network({n: losing(loss, n) for n in range(12)})
    assert [got for got, _ in network.deliver(data).values()] == [data] * 12
    assert 1100 / (1 - loss) <= network.packets <= most * 1100


@pytest.mark.parametrize(
    ("path", "reason", "most_packets"),
    [(losing(1, 0), "no UDP", 300), (None, "too slow", 240), (losing(0.9, 0), "loses most", 240)],
)
def test_a_receiver_that_fails_is_sent_to_http_and_holds_up_nobody(path, reason, most_packets):
    data = bytes(200 * CHUNK_BYTES)
    network = Network({"good": losing(0.05, 1), "bad": path})
    outcomes = network.deliver(data)
    assert outcomes["good"] == (data, 0) and reason in outcomes["bad"][0]
    assert network.packets <= most_packets and not network.sender._transfers


@pytest.mark.parametrize("mtu", [576, 1280, 1400, 1499, 9000])
def test_packets_fit_the_mtu_and_are_mended_at_any_size(mtu):
    data = random.Random(0).randbytes(1_500_001)
    network = Network({"a": losing(0.05, 0)}, TaggedStream.chunk_bytes_for(mtu))
    assert min(mtu, 1500) - 8 < network.stream.packet_bytes + 28 <= min(mtu, 1500)
    assert network.deliver(data)["a"][0] == data
    chunks = packets.block_chunks(packets.LARGEST_BROADCAST, network.stream.chunk_bytes)
    assert len(chunks) == 256


def test_loss_from_going_too_fast_is_not_held_against_a_receiver():
    def overflowing(datagram):
        if network.packets == 200:  # The send rate has been cut.
            network.sender.forgive()
        return [datagram] * (network.packets > 200 or network.packets % 10 == 0)

    network = Network({"a": overflowing})
    data = bytes(200 * CHUNK_BYTES)
    assert network.deliver(data)["a"][0] == data


def test_requests_and_buffers_have_limits(monkeypatch):
    for name, value in ("WANTS_OF_A_RECEIVER", 3), ("WINDOW_BYTES", 25), ("LIVE_BROADCASTS", 1):
        monkeypatch.setattr(limits, name, value)
    monkeypatch.setattr(limits, "SMALL_FILE", 0)
    sender = Sender(window=0)
    sender.listen("a", True)
    for name, size in ("huge", 2**26 + 1), ("1", 10), ("2", 10), ("3", 10), ("4", 10):
        sender.want(Request("a", name, size, 0))
    sender.want(Request("stranger", "1", 10, 0))
    for count in 2, 1:
        (window,) = sender.take_window(0)
        assert len(window) == count
        sender.start(window, b"broadcast")
        sender.next_packets(1)
    reasons = [(m.name, m.reason.split()[-2]) for _, m in sender.outbox if isinstance(m, Fetch)]
    assert reasons == [
        ("huge", "a"),
        ("4", "requests"),
        ("1", "server's"),
        ("1", "fell"),
        ("2", "fell"),
    ]


def test_a_packet_is_as_specified():
    data = bytes(range(181)) * 8
    key = blake3(NONCE + KEY, derive_key_context="codedcache link 1 packets").digest()
    covered = b"\x01nnnn" + struct.pack("<IBH", 7, 2, 300) + data
    datagram = TaggedStream(KEY, NONCE).pack(Packet(7, 2, 300, data))
    assert (
        datagram == covered + blake3(covered, key=key).digest()[:12] and len(datagram) + 28 == 1500
    )
    assert packets.block_chunks(2049 * CHUNK_BYTES + 1, CHUNK_BYTES) == [684, 683, 683]


def test_a_message_cannot_be_forged_repeated_or_turned_round():
    def channel(is_server, key=KEY, nonce=NONCE):
        return Channel(key, nonce, b"receiver", is_server)

    frame = channel(False).authenticate(Want("é\n"))
    server = channel(True)
    assert server.open(frame) == Want("é\n")
    for other in server, channel(False), channel(True, b"other"), channel(True, nonce=b"later"):
        with pytest.raises(codec.FormatError, match="wrong tag"):
            other.open(frame)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    st.lists,
    max_leaves=5,
)


@settings(max_examples=5 * settings().max_examples)
@given(
    st.sampled_from(list(messages._KINDS)) | JSON,
    st.lists(JSON, max_size=5),
    st.binary(max_size=30),
)
def test_nonsense_is_no_message(kind, fields, noise):
    for text in (messages.json.dumps([kind, *fields]).encode(), noise):
        with suppress(codec.FormatError):
            message = messages.parse(text)
            assert list(message) == fields and None not in message


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2**16 - 1)), max_size=9),
    st.lists(st.integers(0, 2**52), max_size=3),
)
def test_nonsense_with_a_true_tag_does_no_harm(chunks, lacking):
    network = Network({"a": losing(0, 0)})
    listener = network.listeners["a"]
    sender = network.sender
    listener.want("x")
    listener.start(Start(0, 3 * CHUNK_BYTES, "x"))
    for block, chunk in chunks:
        listener.receive(network.stream.pack(Packet(0, block, chunk, bytes(CHUNK_BYTES))))
    assert all(data == bytes(3 * CHUNK_BYTES) for data, *_ in listener.arrived)
    sender.start([Request("a", "x", 1, 0)], b"1")
    sender.next_packets(1)
    sender.advance(0)
    sender.report("a", Lack(0, lacking), 0)
    sender.advance(9)
    assert sum(1 for _ in iter(lambda: sender.next_packets(1), None)) <= 66


def test_a_bundle_that_overtakes_its_start_is_reported_before_its_file_is_wanted_again():
    stream = TaggedStream(KEY, NONCE)
    sender = Sender(window=1)
    sender.listen("a", True)
    sender.start([Request("a", "x", 6, 0)], b"bundle", Offers("bundle", ["a"]))
    listener = Listener(stream)
    listener.want("x")
    for packet in sender.next_packets(1)[0]:
        listener.receive(stream.pack(packet))
    (_, offer), (_, start) = sender.outbox
    listener.offer(offer)
    listener.start(start)
    assert listener.arrived[-1].names == ["x"] and list(listener.outbox) == [Lack(0, [])]


def test_a_packet_with_a_wrong_tag_does_not_count_as_heard():
    stream = TaggedStream(b"key", bytes(16))
    forger = TaggedStream(b"other key", bytes(16))
    listener = Listener(stream)
    listener.watch()
    for chunk, sender in enumerate([stream, forger, forger, stream, forger]):
        listener.receive(sender.pack(Packet(7, 0, chunk, bytes(stream.chunk_bytes))))
    listener.report_heard(1.0)
    assert list(listener.outbox) == [(2, 7, 0, 3, 1000)]
