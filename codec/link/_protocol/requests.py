"""A receiver's request for a file, and how urgent it is."""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import IntEnum


class Urgency(IntEnum):
    """How soon a file is needed. The numbers go on the wire."""

    LATER = 0  # It is read ahead, and goes only with a broadcast that others cause.
    NEXT = 1  # It is read ahead, and a client will take it next.
    NOW = 2  # A client is waiting for it.


@dataclass(eq=False)
class Request:
    receiver: Hashable
    name: str
    size: int
    made_at: float  # When it was made, or last became more urgent.
    urgency: Urgency = Urgency.NOW
    is_coded: bool = True  # False if the file will go whole, so that company saves it nothing.
    is_first: bool = False  # Whether a player is starting with it, so that a viewer sees the wait.
