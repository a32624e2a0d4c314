"""The arguments that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from fracfem.errors import InputError

CaseFile = Annotated[Path, Parameter(help="The case file.")]
Out = Annotated[
    Path | None,
    Parameter(help="The folder for the results. By default it is named after the case."),
]
Overwrite = Annotated[
    bool, Parameter(help="Replace earlier results. Only files that fracfem wrote are removed.")
]
Changes = Annotated[
    list[str] | None,
    Parameter(
        name="--set",
        json_list=False,
        help="Change the case: table.key=value, or parameter=value. No value removes the key.",
    ),
]


def changes_from(settings: Sequence[str] | None) -> dict[str, object]:
    """What `--set` asks for."""
    from fracfem.files.cases.toml import parse_value

    found = {}
    for each in settings or ():
        key, equals, value = each.partition("=")
        if not equals:
            raise InputError(f"--set {each}: write table.key=value, as in --set mesh.cells=400")
        found[key.strip()] = parse_value(value.strip()) if value.strip() else None
    return found


def folder_for(case: Path, out: Path | None, job: str) -> Path:
    """Where the results go."""
    return out or Path(f"{case.stem}-{job}")
