"""The error that lets a call go on without a kernel."""


class KernelError(RuntimeError):
    """A backend's kernel could not be compiled or launched, or gave wrong numbers."""

    def __init__(self, backend: str, cause: object) -> None:
        super().__init__(backend, cause)
        self.backend = backend
        self.cause = cause

    def __str__(self) -> str:
        return f"backend {self.backend!r} failed: {self.cause}"
