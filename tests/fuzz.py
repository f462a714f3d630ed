"""Fuzz the parsers with atheris: `make fuzz`. Checksums are repaired, to get past them."""

import json
import resource
import sys
from contextlib import suppress
from pathlib import Path
from types import FunctionType

import atheris

import codec
from codec.link._protocol import downloads, messages, packets
from codec.link._protocol.listener import Listener
from tests.released import test_golden as v1
from tests.released import test_golden_v2 as v2
from tests.released import test_golden_v3 as v3
from tests.support import WIRE_DELIVERIES, with_new_checksum


class Samples:
    """The golden files of one format version."""

    def __init__(self, golden, deliveries):
        folders = [golden.GOLDEN / placement for placement in golden.PLACEMENTS]
        self.files = golden.FILES
        self.requests = golden.CONTENTS["requests"]
        self.library = codec.Library.from_bytes(self.files)
        self.deliveries = deliveries
        self.manifests = [(folder / "manifest").read_bytes() for folder in folders]
        self.caches = [codec.Cache.load(folder / "flo.cache") for folder in folders]
        self.wires = [(f / f"{d}.broadcast").read_bytes() for f in folders for d in deliveries]


SAMPLES = {1: Samples(v1, WIRE_DELIVERIES), 2: Samples(v2, v2.DELIVERIES)}

STREAMS = [kind(bytes(32), bytes(16)) for kind in (packets.TaggedStream, packets.EncryptedStream)]


def instrument_python_code():
    """Numba cannot compile instrumented code, so the kernels stay as they are."""
    modules = [
        module
        for name, module in sys.modules.items()
        if name.startswith(("codec._", "codec.link._protocol"))
    ]
    owners = modules + [
        item for module in modules for item in vars(module).values() if isinstance(item, type)
    ]
    functions = {
        getattr(item, "__func__", item)
        for owner in owners
        for item in vars(owner).values()
        if isinstance(item, FunctionType | classmethod | staticmethod)
    }
    for function in functions:
        in_codec = isinstance(function, FunctionType) and function.__module__.startswith("codec.")
        if in_codec and function.__module__ not in (
            "codec._kernels.intrinsics",
            "codec._placement.random.permutation",
        ):
            atheris.instrument_func(function)


def decodings(stored, samples):
    if isinstance(stored, codec.Broadcast):
        return [(stored, cache) for cache in samples.caches]
    if isinstance(stored, codec.Cache):
        return [(wire, stored) for wire in samples.wires]
    cache = codec.place(stored, samples.library, "flo")
    return [
        (codec.encode(stored, samples.library, samples.requests, d), cache)
        for d in samples.deliveries
    ]


def try_link_input(data):
    """A message, a query, or packets of either kind. Their tags are repaired too."""
    with suppress(codec.FormatError):
        message = messages.parse(data)
        if (
            messages.is_in_version(message, max(messages.VERSIONS))
            and type(message) is messages.Key
        ):
            packets.EncryptedStream(bytes.fromhex(message.key), bytes(16))
    for parse in downloads.Query.parse, downloads.Description.parse:
        with suppress(codec.FormatError):
            parse(data)
    for stream in STREAMS:
        padded = (data or b"?") * stream.packet_bytes
        assert stream.data_in(padded[: stream.packet_bytes]) is None, "a packet with no tag"
        listener = Listener(stream)
        listener.want("file")
        listener.start(messages.Start(0, 1 + 40 * len(data), "file"))
        listener.receive(data)
        for block, high, low in zip(data[::3], data[1::3], data[2::3], strict=False):
            packet = packets.Packet(0, block % 2, high << 8 | low, padded[: stream.chunk_bytes])
            listener.receive(stream.pack(packet))


def write_messages(corpus):
    """Give the fuzzer one message of each kind to start from."""
    examples = {str: "ab" * 32, int: 1, float: 1.0, list[int]: [0, 1, 2], list[str]: ["a"]}
    for name, (_, types) in messages._KINDS.items():
        fields = [examples[kind] for kind in types.values()]
        (corpus / name).write_text(json.dumps([name, *fields]))
    (corpus / "query").write_bytes(downloads.Query("a", "GET", {"Range": "bytes=1-"}, "n").pack())


def try_input(data):
    if not data.startswith(b"\x89CDC"):
        try_link_input(data[:300])
    kinds = {b"MANI": codec.Manifest, b"CACH": codec.Cache}
    try:
        stored = kinds.get(data[4:8], codec.Broadcast).from_bytes(
            with_new_checksum(data) if len(data) >= 28 else data
        )
        version = stored.describe()["version"]
        samples = SAMPLES[stored._transmission.manifest_version if version == 3 else version]
        pairs = decodings(stored, samples)
    except codec.CodecError:
        return
    for broadcast, cache in pairs:
        for name in samples.files if version == 3 else [None]:
            with suppress(codec.CodecError):
                data = codec.decode(broadcast, cache, file=name)
                assert data in samples.files.values(), "wrong bytes"


if __name__ == "__main__":
    for manifest in SAMPLES[1].manifests + SAMPLES[2].manifests:
        try_input(manifest)  # Compile first, so that it does not count as a hang.
    write_messages(Path(sys.argv[-1]))
    instrument_python_code()
    resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    atheris.Setup([*sys.argv, str(v1.GOLDEN), str(v2.GOLDEN), str(v3.GOLDEN)], try_input)
    atheris.Fuzz()
