"""`fracfem example`."""

from importlib import resources

from fracfem.cli.console import say
from fracfem.errors import InputError, unknown


def bundled(suffixes: tuple[str, ...] = (".toml",)) -> dict[str, str]:
    """The text of each bundled case, or of other such files, by name."""
    files = sorted(
        resources.files("fracfem").joinpath("examples").iterdir(), key=lambda each: each.name
    )
    return {
        each.name.removesuffix(".toml"): each.read_text("utf-8")
        for each in files
        if each.name.endswith(suffixes)
    }


def example(name: str | None = None, /) -> None:
    """List the bundled cases, or print one to edit.

    Args:
        name: The case to print, as in: fracfem example relaxation > case.toml
            Or a mesh or data that a case mentions, as in: fracfem example column.csv
    """
    cases = bundled()
    if name is None:
        say(
            "\n".join(
                f"{each:16} {text.splitlines()[0].lstrip('# ')}" for each, text in cases.items()
            )
        )
    elif text := bundled((".toml", ".csv", ".geo")).get(name.casefold().removesuffix(".toml")):
        say(text.rstrip())
    else:
        raise InputError(unknown("example", name, cases))
