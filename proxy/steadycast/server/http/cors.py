"""Which web pages may read the proxy's responses."""

from collections.abc import Sequence

from steadycast.server.http.headers import Headers, lines

_EXPOSE = "Access-Control-Expose-Headers"
_OURS = (
    "Steadycast-Representation, Steadycast-Treatment, CMSD-Dynamic, CMSD-Static, Content-Length, "
    "Content-Range, Date"
)
_EXPOSED = f"{_EXPOSE}: {_OURS}\r\n"


class Cors:
    def __init__(self, origins: Sequence[str]) -> None:
        self._named = {origin.rstrip("/") for origin in origins} - {"*"}
        self._anyone = "*" in origins
        self._vary = "Vary: Origin\r\n" if self._named else ""
        self._others = ("Access-Control-Allow-Origin: *\r\n" + _EXPOSED if self._anyone else "") + self._vary

    def response(self, request: Headers, origin_response: Headers | None = None) -> str:
        """A page may read the headers that the origin exposes, and the proxy's own."""
        own = self._response(request, origin_response)
        if origin_response is None or _EXPOSE not in origin_response:
            return own
        return own.replace(_OURS, ", ".join([_OURS, *origin_response.getall(_EXPOSE)]))

    def _response(self, request: Headers, origin_response: Headers | None) -> str:
        """A page may send cookies if the settings name it, or if the origin would have let it."""
        page = request.get("Origin")
        if page is None:
            return self._others
        if page in self._named or (
            origin_response is not None
            and origin_response.get("Access-Control-Allow-Origin") == page
            and origin_response.get("Access-Control-Allow-Credentials") == "true"
        ):
            return self._allow(page) + _EXPOSED
        return self._others

    def preflight(self, request: Headers) -> str:
        """For GET and HEAD. Whether the page may read the answer is settled by the answer's own headers."""
        page = request.get("Origin", "")
        if not (self._anyone or page in self._named):
            return self._vary
        allowed = {
            "Access-Control-Allow-Methods": "GET, HEAD",
            "Access-Control-Allow-Headers": request.get("Access-Control-Request-Headers", ""),
            "Access-Control-Max-Age": "86400",
        }
        return self._allow(page) + lines(allowed.items())

    @staticmethod
    def _allow(page: str) -> str:
        credentials = "Access-Control-Allow-Credentials: true\r\n"
        return f"Access-Control-Allow-Origin: {page}\r\n{credentials}Vary: Origin\r\n"
