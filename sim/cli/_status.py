"""The command `status`."""

from collections.abc import Mapping
from typing import Any

import codec

from .._units import format_duration
from ._link import CaFile, KeyFile, Url
from ._options import Json
from ._terminal import print_json, print_table, show, wrapped


def status(url: Url, key_file: KeyFile = None, ca_file: CaFile = None, json: Json = False) -> None:
    """Tell whether a server's link is working, and if not, why."""
    import codec.link

    described = codec.link.status(url, key_file=key_file, ca_file=ca_file)
    if json:
        print_json(described)
        return
    try:
        tables = _byte_rows(described), _setting_rows(described), _receiver_rows(described)
    except (KeyError, TypeError, ValueError, AttributeError):
        raise codec.FormatError(f"the status of {url!r} is not as this release knows it") from None
    show(wrapped(str(described["verdict"])))
    for rows, alignment in zip(tables, ("<>", "<", "<<>"), strict=True):
        if len(rows) > 1:
            show()
            print_table(rows, alignment)


def _byte_rows(described: Mapping[str, Any]) -> list[list[object]]:
    periods = described["lately"], described

    def sizes(label: str, key: str) -> list[object]:
        return [label, *(codec.format_size(period[key]) for period in periods)]

    def ratios(label: str, *keys: str) -> list[object]:
        row: list[object] = [label]
        for period in periods:
            sent = sum(period[key] for key in keys)
            delivered = period["delivered_bytes"]
            row.append(f"{sent / delivered:.2f}" if delivered else None)
        return row

    return [
        ["", "lately", f"in {format_duration(max(1, described['seconds_running']))}"],
        sizes("delivered to clients", "delivered_bytes"),
        sizes("on the link", "link_bytes"),
        sizes("to fill the caches", "placement_bytes"),
        ratios("link over delivered", "link_bytes"),
        ratios("with filling", "link_bytes", "placement_bytes"),
    ]


def _setting_rows(described: Mapping[str, Any]) -> list[list[object]]:
    design = described["design"] or "none"
    if described["placement"] != "designed" and described["coded_files"]:
        design = f"none: {described['placement']} placement"
    counts = [f"{described[f'{tier}_files']:,} {tier}" for tier in ("whole", "coded", "uncached")]
    expires = described["certificate_expires"]
    rows: list[list[object]] = [
        ["design", f"{design}, learned" if described["learns"] else design],
        [
            "tiers",
            f"{', '.join(counts)}, in caches of {codec.format_size(described['memory_bytes'])}",
        ],
        ["encrypted", f"yes; the certificate ends on {expires[:10]}" if expires else "no"],
    ]
    causes = [f"{name.replace('_', ' ')} {part:.0%}" for name, part in described["causes"].items()]
    if causes:
        rows.append(["causes", f"{', '.join(causes)} of the link's bytes, estimated"])
    return rows


def _receiver_rows(described: Mapping[str, Any]) -> list[list[object]]:
    def percent(value: float | None) -> str | None:
        return None if value is None else f"{value:g}%"

    rows: list[list[object]] = [["receiver", "address", "seat", "fill", "loss", "broadcasts"]]
    for one in described["receivers"]:
        figures = one["seat"], percent(one["percent_full"]), percent(one["percent_lost"])
        hears = "yes" if one["takes_broadcasts"] else "no"
        rows.append([one["user"], one["address"], *figures, hears])
    return rows
