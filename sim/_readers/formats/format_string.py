"""From the `log_format` of nginx or the `LogFormat` of Apache to patterns for a log's lines."""

import re
import shlex
from collections.abc import Mapping
from typing import NamedTuple

from codec import InputError

# For each role, the variables that can fill it, best first.
_VARIABLES = {
    "id": "request request_uri uri document_uri",
    "query": "args query_string",
    "method": "request_method",
    "status": "status",
    "time": "msec time_iso8601 time_local strftime",
    "client": "remote_addr realip_remote_addr proxy_protocol_addr http_x_forwarded_for",
    "host": "host http_host server_name proxy_upstream_name",
    "size": "body_bytes_sent bytes_sent",
    "total": "object_size sent_http_content_range",
}
_OF_APACHE = {
    "h": "remote_addr", "a": "remote_addr", "u": "remote_user", "r": "request", "U": "uri",
    "m": "request_method", "q": "args", "s": "status", "b": "body_bytes_sent",
    "B": "body_bytes_sent", "O": "bytes_sent", "v": "server_name", "V": "host",
}  # fmt: skip
_APACHE = re.compile(r"%[<>!\d,]*(?:\{([^}]*)\})?[<>]?(\^\w\w|[A-Za-z%])")
_NGINX = re.compile(r"\$\{(\w+)(?::([^}]*))?\}|\$(\w+)")
_ONE_TIME = re.compile(r"(\$\{strftime:[^}]*)\}([^$]{0,2})\$\{strftime:")
_STRFTIME_OF = {
    "%T": "%H:%M:%S",
    "%F": "%Y-%m-%d",
    "%e": "%d",
    "msec_frac": "%f",
    "usec_frac": "%f",
}

_QUOTED = r'[^"\\\n]*+(?:\\.[^"\\\n]*+)*+'
# It goes on past an escaped quote, and past spaces up to the protocol.
_URL = r'[^ "\n]++(?:(?<=\\)"[^ "\n]*+| ++(?![Hh][Tt][Tt][Pp]/|-")[^ "\n]++)*+'
# After retries, nginx lists several: "502, 200 : 200".
_LIST = r"[^ \n]++(?:(?:(?<=,)| :) [^ \n]++)*+"
_ADDRESSES = r"[^ \n]*+(?:(?<=,) [^ \n]++)*+"
# Servers do not escape the spaces of a user's name. It follows a dash, and has no lone dash itself.
USER_NAME = r"(?:[^ \n]*+|(?<= - )[^- \n][^ \n]*+(?: [^-[ \n][^ \n]*+)++)"


class Patterns(NamedTuple):
    """The patterns for a log's lines.

    `wanted` matches a successful GET, with a group for each role. `sound` matches any well-formed
    line.
    """

    wanted: str
    sound: str
    strftime: str | None


class _Field(NamedTuple):
    name: str
    strftime: str | None
    then: str  # The text that follows it.


def patterns_of(layout: str, chosen: Mapping[str, str | None]) -> Patterns:
    """The patterns for a format string.

    `chosen` names the variable for a role, or with None leaves the role out.
    """
    start, fields = _fields(_in_nginx_terms(_without_directive(layout)))
    role_at = _roles([field.name for field in fields], chosen)
    # What follows the last field in use is of no concern, which lets a log have more fields.
    last = max(role_at)
    wanted = [re.escape(start)]
    sound = [re.escape(start)]
    strftime = None
    for at, field in enumerate(fields[: last + 1]):
        role = role_at.get(at)
        if not field.then and at + 1 < len(fields):
            raise InputError(f"in the log format, nothing separates ${field.name} from the next")
        then = re.escape(field.then[:1] if at == last else field.then)
        if at == last and field.then[:1] == " ":
            then = r"(?![^ \n])"
        one, any_one = _field_patterns(field, role)
        wanted.append(one + then)
        sound.append(any_one + then)
        strftime = field.strftime if role == "time" else strftime
    return Patterns("".join(wanted) + ".*+", "".join(sound) + ".*", strftime)


def variables_of(layout: str) -> list[str]:
    return [field.name for field in _fields(_in_nginx_terms(_without_directive(layout)))[1]]


def _without_directive(layout: str) -> str:
    """The bare format string, also if the user pasted the whole line of a configuration."""
    if not re.match(r"\s*(log_format|LogFormat)\s|\s*'", layout):
        return layout.replace('\\"', '"').replace("\\t", "\t")
    try:
        words = shlex.split(layout.strip().removesuffix(";"))
    except ValueError as error:
        raise InputError(f"the log format's quotes do not pair up ({error})") from None
    if words[0] == "LogFormat":
        words = words[1:2]
    elif words[0] == "log_format":
        words = [word for word in words[2:] if not word.startswith("escape=")]
    return "".join(words).replace("\\t", "\t")


def _in_nginx_terms(layout: str) -> str:
    def variable(directive: re.Match[str]) -> str:
        argument, letter = directive.groups()
        header = re.sub(r"\W", "_", argument or "").lower()
        if letter == "t" and argument:
            text = argument.removeprefix("begin:").removeprefix("end:")
            for short, spelled in _STRFTIME_OF.items():
                text = text.replace(short, spelled)
            return "${msec}" if text in ("sec", "msec", "usec", "%s") else f"${{strftime:{text}}}"
        named = {"i": f"${{http_{header}}}", "o": f"${{sent_http_{header}}}", "%": "%"}
        named["t"] = "[${time_local}]"
        return named.get(letter) or f"${{{_OF_APACHE.get(letter, 'other')}}}"

    if not _NGINX.search(layout):
        layout = _APACHE.sub(variable, layout)
    while _ONE_TIME.search(layout):
        layout = _ONE_TIME.sub(r"\1\2", layout)
    return re.sub(
        r"\$\{?(document_)?uri\}?(\$\{?is_args\}?)?\$\{?(args|query_string)\}?",
        "${request_uri}",
        layout,
    )


def _fields(layout: str) -> tuple[str, list[_Field]]:
    start, *rest = _NGINX.split(layout)
    quadruples = zip(*(rest[at::4] for at in range(4)), strict=True)
    return start, [_Field(braced or bare, how, then) for braced, how, bare, then in quadruples]


def _roles(names: list[str], chosen: Mapping[str, str | None]) -> dict[int, str]:
    """The role of each field that is used, by the field's position."""
    at_of: dict[str, int] = {}
    for role, usual in _VARIABLES.items():
        given = chosen.get(role)
        if given is not None and given.lstrip("$") not in names:
            known = ", ".join(dict.fromkeys(names))
            raise InputError(f"--{role}-column {given!r} is not in the log's format: {known}")
        wanted = [given.lstrip("$")] if given else [] if role in chosen else usual.split()
        if found := [names.index(name) for name in wanted if name in names]:
            at_of[role] = found[0]
    if "id" not in at_of:
        raise InputError(
            "the log format has no URL: it needs $request, $request_uri or $uri as in nginx, or %r "
            "or %U as in Apache; or name the variable with --id-column"
        )
    if "client" in at_of and "remote_addr" in names and names[at_of["client"]] != "remote_addr":
        at_of["peer"] = names.index("remote_addr")
    if names[at_of["id"]] not in ("uri", "document_uri"):
        at_of.pop("query", None)
    if names[at_of["id"]] == "request":
        at_of.pop("method", None)
    elif "method" not in at_of and "request" in names:
        at_of["method"] = names.index("request")
    return {at: role for role, at in at_of.items()}


def _field_patterns(field: _Field, role: str | None) -> tuple[str, str]:
    """Two patterns for a field: as it is in a wanted line, and as it is in any sound line."""
    name = field.name
    end = re.escape(field.then[:1])
    text = _QUOTED if end == '"' else rf"[^{end}\n]*+"
    if name == "request" and role is not None:
        url = rf"(?P<id>[^ \n]++(?= HTTP/)|{_URL})" if role == "id" else _URL
        if end != '"':
            return rf"GET {url} HTTP/[\d.]++", rf"(?P<method>[^ \n]*+)(?: {_URL} HTTP/[\d.]++)?"
        return rf"GET {url}(?: HTTP/1\.1|{text})", rf'(?P<method>[^ "\\\n]*+){text}'
    if role == "method":
        return "GET", f"(?P<method>{text})"
    if role == "status":
        return r"(?P<status>2\d\d)", r"(?P<status>-?\d{0,3}+)"
    if role == "size":
        return r"\+?+(?P<size>\d++|-)", r"\+?(?:\d+|-)"
    if field.strftime or name == "time_local":
        words = (field.strftime or "date zone").count(" ")
        text = rf"[^ \n]++(?: ++[^ \n]++){{{words}}}" if end == r"\ " else text
    elif name == "remote_addr" and end == ":":  # An IPv6 address has colons of its own.
        text = r"[^ \n]+"
    elif name == "remote_addr" and end == r"\ ":  # Servers put a forwarded list in its place.
        text = _ADDRESSES
    elif field.then[:1] == " " and name.startswith(("upstream_", "http_x_forwarded_for")):
        text = _LIST
    elif field.then == " [" and name == "user":
        text = USER_NAME
    elif field.then[:1] == " " and name in ("remote_user", "words"):
        text = r"[^\n]*?"
    evidence = r"(?=\d\d/.../\d{4}:)" if name == "time_local" else ""
    return (f"(?P<{role}>{text})" if role else text), evidence + text
