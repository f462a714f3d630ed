"""What `codedcache status` is told: the bytes, the tiers, each receiver, and a verdict."""

import asyncio
import time
from collections import Counter, deque
from typing import Any, NamedTuple, Self

from .. import _timing as timing
from .._protocol.messages import WAYS
from .._tls import Certificate
from .diagnosis import EXPLANATIONS, LOW_GAIN, Cause, follow_series, main_causes
from .records import LINK_KINDS, Records
from .roster import Peer
from .station import Station

_STEPS = 10


class _Totals(NamedTuple):
    """Bytes since the server started, or between two moments."""

    delivered: int
    link: int
    placement: int
    costs: Counter[Cause]

    def since(self, earlier: Self) -> "_Totals":
        return _Totals(
            self.delivered - earlier.delivered,
            self.link - earlier.link,
            self.placement - earlier.placement,
            self.costs - earlier.costs,
        )

    def describe(self) -> dict[str, Any]:
        return {
            "delivered_bytes": self.delivered,
            "link_bytes": self.link,
            "placement_bytes": self.placement,
            "link_over_delivered": self.link / self.delivered if self.delivered else None,
        }


class Status:
    """Describes a running server."""

    def __init__(self, station: Station, records: Records, certificate: Certificate | None) -> None:
        self._station = station
        self._records = records
        self._certificate = certificate
        self._started_at = time.monotonic()
        self._earlier = deque([self._totals()], maxlen=_STEPS + 1)

    def _totals(self) -> _Totals:
        total = self._records.total
        repair = Counter({Cause.LOSS: total("link_bytes", kind="repair")})
        return _Totals(
            delivered=sum(total("delivered_bytes", way=way) for way in WAYS),
            link=sum(total("link_bytes", kind=kind) for kind in LINK_KINDS),
            placement=total("placement_bytes"),
            costs=self._station.diagnosis.costs + repair,
        )

    async def keep_history(self) -> None:
        while True:
            await asyncio.sleep(timing.STATUS_STEP_SECONDS)
            if (totals := self._totals()).delivered > self._earlier[-1].delivered:
                self._earlier.append(totals)

    async def describe(self) -> dict[str, Any]:
        """The answer to `status`, as JSON types. docs/operating.md lists its keys."""
        station = self._station
        totals = self._totals()
        lately = totals.since(self._earlier[0])
        causes = []
        if lately.link > LOW_GAIN * lately.delivered > 0:
            names = station.diagnosis.latest_names()
            has_series = await asyncio.to_thread(follow_series, station.revision, names)
            causes = main_causes(lately.costs, lately.link, has_series)
        manifest = station.revision.manifest
        design = station.revision.design
        expires_at = None if self._certificate is None else self._certificate.expires_at
        peers = sorted(station.peers, key=lambda peer: (len(peer.user), peer.user))
        return {
            "verdict": _verdict(lately, len(peers), causes),
            "cause": causes[0][0].name.lower() if causes else None,
            "causes": {cause.name.lower(): round(fraction, 3) for cause, fraction in causes},
            "seconds_running": round(time.monotonic() - self._started_at),
            **totals.describe(),
            "lately": lately.describe(),
            "encrypted": expires_at is not None,
            "certificate_expires": expires_at and expires_at.isoformat(),
            "learns": station.source.watches_folder,
            "placement": manifest.describe()["placement"],
            "design": design and design.name,
            "memory_bytes": manifest.budget_bytes,
            **station.revision.files_by_tier(),
            "receivers": list(map(self._describe_peer, peers)),
        }

    def _describe_peer(self, peer: Peer) -> dict[str, Any]:
        revision = self._station.revision
        seat = revision.seat_of(peer.user)
        full_bytes = max(1, revision.cache_bytes)
        is_known = peer.has_reported_gaps or not peer.version.fills_by_link
        percent_full = round(100 * max(0, 1 - peer.lacking_bytes / full_bytes), 1)
        return {
            "user": peer.user,
            "address": peer.address,
            "seat": seat + 1 if isinstance(seat, int) else None,
            "percent_full": percent_full if is_known else None,
            "percent_lost": None if peer.loss is None else round(100 * peer.loss, 1),
            "takes_broadcasts": self._station.is_listening(peer),
        }


def _verdict(lately: _Totals, receivers: int, causes: list[tuple[Cause, float]]) -> str:
    if not receivers:
        return "No receiver is connected."
    if not lately.delivered:
        return "Nothing has been delivered yet."
    carried = (
        f"the link has lately carried {lately.link / lately.delivered:.2f} of the bytes delivered"
    )
    if lately.link <= LOW_GAIN * lately.delivered:
        return f"It is working: {carried}."
    cause = f" The main cause is that {EXPLANATIONS[causes[0][0]]}." if causes else ""
    return f"The gain is low: {carried}.{cause}"
