from lotkeeper.lots.violations import UserError


class ApiError(UserError):
    """A server refused a request, or could not be reached (503)."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status
