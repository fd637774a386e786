"""The errors that reach a user as a message, and not as a traceback."""


class UserError(Exception):
    """A fault that the user can fix. Its text says how."""


class NotFound(UserError):
    """What the request names does not exist."""


class Refused(UserError):
    """The request is well formed, but the state of things does not allow it."""


class NotAllowed(UserError):
    """The caller lacks a right, or does not own the lot."""


class ApiError(UserError):
    """A server refused a request, or could not be reached (503)."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status
