"""ASGI middleware that admits only the app's own requests, and sets a content security policy."""

import base64
import hashlib
import re

from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_UPLOAD_BYTES = 200 * 2**20
UPLOAD_LIMIT_MESSAGE = (
    "This file is larger than the limit of 200 MB, so it was not opened. Save a copy with only "
    "the columns and rows that you need."
)
_INLINE_SCRIPT = re.compile(rb"<script>(.*?)</script>", re.DOTALL)
_LOCAL_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d{1,5})?")
_POLICY_VIOLATION_CLOSE_CODE = 1008


def find_rejection(scope: Scope) -> tuple[int, str] | None:
    """Return the status code and the reason if the request must not be served."""
    headers = Headers(scope=scope)
    hosts = [host.lower() for host in headers.getlist("host")]
    # Another site can resolve its own name to 127.0.0.1, but that name is then the Host header.
    if len(hosts) != 1 or not _LOCAL_HOST.fullmatch(hosts[0]):
        return 403, "The host must be 127.0.0.1 or localhost."
    # Another port of localhost is another program, so the origin must match in full.
    origins = {origin.lower() for origin in headers.getlist("origin")}
    needs_origin = bool(origins) or scope["type"] == "websocket"
    is_navigation = scope["path"] == "/" and headers.get("sec-fetch-dest") == "document"
    is_foreign = headers.get("sec-fetch-site") in ("cross-site", "same-site") and not is_navigation
    if is_foreign or (needs_origin and origins != {f"http://{hosts[0]}"}):
        return 403, "The request must come from the web app's own page."
    if scope.get("method", "GET") not in ("GET", "HEAD"):
        length = headers.get("content-length", "")
        if "transfer-encoding" in headers or not length.isdecimal():
            return 411, "An upload must have a Content-Length header."
        if int(length) > MAX_UPLOAD_BYTES:
            return 413, UPLOAD_LIMIT_MESSAGE
    return None


def _build_security_headers(host: bytes, page: bytes) -> list[tuple[bytes, bytes]]:
    """Allow only the inline scripts of `page`, which is static and holds no user input."""
    digests = (hashlib.sha256(script).digest() for script in _INLINE_SCRIPT.findall(page))
    scripts = b"".join(b" 'sha256-%s'" % base64.b64encode(digest) for digest in digests)
    # Shiny and the report's tables use inline styles.
    policy = (
        b"default-src 'none'; script-src 'self'%s; style-src 'self' 'unsafe-inline'; "
        b"img-src 'self' data:; font-src 'self'; connect-src 'self' ws://%s; "
        b"base-uri 'none'; form-action 'none'; frame-ancestors 'none'" % (scripts, host)
    )
    return [
        (b"content-security-policy", policy),
        (b"cross-origin-opener-policy", b"same-origin"),
        (b"cross-origin-resource-policy", b"same-origin"),
        (b"referrer-policy", b"same-origin"),
        (b"x-content-type-options", b"nosniff"),
    ]


class RequestGuard:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        deferred: list[Message] = []

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                # The policy depends on the body, which is the next message.
                deferred.append(message)
                return
            if deferred:
                start = deferred.pop()
                page = message.get("body", b"") if scope["path"] == "/" else b""
                added = _build_security_headers(dict(scope["headers"])[b"host"], page)
                await send({**start, "headers": [*start.get("headers", []), *added]})
            await send(message)

        rejection = None if scope["type"] == "lifespan" else find_rejection(scope)
        if rejection is None:
            await self._app(scope, receive, send_with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": _POLICY_VIOLATION_CLOSE_CODE})
        else:
            status_code, reason = rejection
            response = PlainTextResponse(reason, status_code, {"connection": "close"})
            await response(scope, receive, send)
