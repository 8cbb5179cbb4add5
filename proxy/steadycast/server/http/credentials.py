"""Which request headers might be credentials."""

import re

# Any other header might be a key of some kind, so a response to it is not shared.
_ANONYMOUS = re.compile(
    r"accept(-.*)?|user-agent|origin|referer|cache-control|pragma|dnt|priority|save-data|icy-metadata|via"
    r"|sec-(fetch|ch|gpc).*|upgrade-insecure-requests|forwarded|x-forwarded-(for|proto|host|port)|x-real-ip"
    r"|x-request-id|x-requested-with|traceparent|tracestate|cdn-loop"
)


def may_be_credential(lower_name: str) -> bool:
    return not _ANONYMOUS.fullmatch(lower_name)
