"""What a run tells its caller while it lasts."""


class Listener:
    """Ignores everything. The command line and the Python API each override what they show."""

    def note(self, text: str) -> None:
        """Something that was assumed or decided."""

    def warn(self, text: str) -> None:
        """Something that may make the draws other than what the user wants."""

    def progress(self, stage: str, done: int, total: int | None) -> None:
        """`stage` is "burn-in", counted in iterations, or "sampling", counted in draws of each chain."""

    def stopped(self, folder: str) -> None:
        """The run did not finish, and can be resumed from the checkpoint in `folder`."""
