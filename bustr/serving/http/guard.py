"""What every request passes first: the limits on its size, and the token."""

import base64
import binascii
import hmac

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

# Far more than a route and two stop names need, even in a script that takes nine bytes a letter.
_MAX_ADDRESS_BYTES = 4096
# Load balancers and Kubernetes probe it without credentials.
_OPEN_PATH = "/healthz"


class Guard:
    """ASGI middleware. With a token, a request must send it as a bearer token or as any user's password."""

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Refuse a request, or pass it on."""
        refusal = self._refuse(scope) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send)

    def _refuse(self, scope: Scope) -> JSONResponse | None:
        headers = Headers(scope=scope)
        if len(scope["raw_path"]) + len(scope["query_string"]) > _MAX_ADDRESS_BYTES:
            return JSONResponse({"detail": f"The address is over {_MAX_ADDRESS_BYTES} bytes."}, 414)
        if headers.get("content-length", "0") != "0" or "transfer-encoding" in headers:
            return JSONResponse({"detail": "No request has a body."}, 413, {"Connection": "close"})
        if scope["path"] != _OPEN_PATH and not is_authorised(headers, self._token):
            challenge = {"WWW-Authenticate": 'Basic realm="bustr"'}
            return JSONResponse({"detail": "Send the token: `Authorization: Bearer TOKEN`."}, 401, challenge)
        return None


def is_authorised(headers: Headers, token: str | None) -> bool:
    """Tell whether a request has the token, or needs none."""
    if token is None:
        return True
    scheme, _, credentials = headers.get("authorization", "").partition(" ")
    given = credentials.encode("latin-1")
    if scheme.lower() == "basic":
        try:
            given = base64.b64decode(given).partition(b":")[2]
        except binascii.Error:
            return False
    return hmac.compare_digest(given, token.encode())
