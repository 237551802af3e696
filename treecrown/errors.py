"""The errors that treecrown raises on purpose. Each message names a cause and a remedy."""


class TreecrownError(Exception):
    """Bad input, or a result that cannot be written."""


class OutputLockedError(TreecrownError):
    """Another run holds the output."""


class UnreadableRasterError(TreecrownError):
    """One raster cannot be used; a run may go on without it."""

    def __init__(self, path: str, cause: str) -> None:
        super().__init__(path, cause)
        self.path = path
        self.cause = cause
        self.copies: dict[str, str] = {}
        """From a worker: the checksum of each raster whose time stamps were not those of the plan.
        """

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"


def refuse_newer(path: object, version: int, newest: int) -> None:
    """Stop if a stored file has a format that only a later release reads."""
    if version > newest:
        raise TreecrownError(f"{path}: has format_version {version}. Upgrade treecrown.")
