"""A request that the proxy answers with an error of its own."""

NOT_OURS = "this is not a URL that the proxy gave out"


class RefusedError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status
