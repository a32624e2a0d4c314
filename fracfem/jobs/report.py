"""What a job tells whoever is watching."""


class Report:
    """Says nothing. The command line has one that does."""

    def progress(self, label: str, share: float, detail: str) -> None:
        """A task is so far along."""

    def note(self, text: str) -> None:
        """Something worth knowing."""
