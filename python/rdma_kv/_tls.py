"""The keywords for TLS, which are redis-py's. They stand for the URL's parameters."""

import os
from typing import TYPE_CHECKING, Literal, TypeAlias, TypedDict
from urllib.parse import quote

if TYPE_CHECKING:
    from ssl import VerifyMode

File: TypeAlias = str | bytes | os.PathLike[str] | None


class TlsOptions(TypedDict, total=False):
    """One that is `None` counts as not given."""

    ssl_ca_certs: File
    ssl_ca_path: File
    ssl_certfile: File
    ssl_keyfile: File
    ssl_password: str | bytes | None
    ssl_check_hostname: bool | None
    ssl_cert_reqs: "Literal['required', 'optional', 'none'] | VerifyMode | None"
    sni: str | None


def with_tls(url: str, options: TlsOptions) -> str:
    """`url` with `options` at the end of its query, where they have the last word."""
    for name, value in options.items():
        if name not in TlsOptions.__annotations__:
            raise TypeError(f"unexpected keyword argument {name!r}")
        if value is None:
            continue
        if name == "ssl_cert_reqs":
            value = getattr(value, "name", str(value)).removeprefix("CERT_")
        text = os.fsencode(value if isinstance(value, bytes | os.PathLike) else str(value))
        url += f"{'&' if '?' in url else '?'}{name}={quote(text)}"
    return url
