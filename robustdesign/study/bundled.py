"""The studies and records that ship with the package, and the template for a new one."""

import tomllib
from os import PathLike
from pathlib import Path

from robustdesign.common.errors import InputError
from robustdesign.common.names import find_name

_HERE = Path(__file__).parent


def _folder() -> Path:
    # A wheel holds the studies inside the package; a checkout holds them beside it.
    packaged = _HERE.parent / "studies"
    return packaged if packaged.is_dir() else _HERE.parent.parent / "studies"


def bundled_studies() -> dict[str, Path]:
    """Return the file of each bundled study, by name."""
    return {path.stem: path for path in sorted(_folder().glob("*.toml"))}


def bundled_records() -> dict[str, Path]:
    """Return the file of each simulated plant test that ships with the package, by name."""
    return {path.stem: path for path in sorted(_folder().glob("*.csv"))}


def bundled_titles() -> dict[str, str]:
    """Return the title of each bundled study, by name."""
    return {
        name: tomllib.loads(path.read_text(encoding="utf-8"))["title"]
        for name, path in bundled_studies().items()
    }


def find_study(source: str | PathLike[str]) -> Path:
    """Return the file that `source` means: a path, else the name of a bundled study."""
    path = Path(source)
    for candidate in (path, Path(f"{path}.toml")):
        if candidate.exists() and not candidate.is_dir():
            return candidate
    if len(path.parts) != 1 or path.suffix:
        raise InputError("is a folder, not a study file" if path.is_dir() else "no such file")
    studies = bundled_studies()
    return studies[find_name(path.name, studies, "file or bundled study")]


def create_study(path: Path | None, example: str | None) -> Path:
    """Write the template, or a copy of the bundled study `example`, to a new file.

    A bare name that is a bundled study's asks for a copy of that one. Bundled records are copied
    in the same way.
    """
    studies = bundled_studies() | bundled_records()
    if example is None and path is not None and str(path) in studies:
        example = str(path)
    source = _HERE / "template.toml"
    if example is not None:
        source = studies[find_name(example, studies, "bundled study")]
    path = path or Path("study.toml" if example is None else source.name)
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file, such as {path / 'study.toml'}")
    path = path if path.suffix else path.with_suffix(source.suffix)
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("xb") as file:
            file.write(source.read_bytes())
    except FileExistsError:
        raise InputError(f"{path} exists, and is left as it is; choose another name") from None
    return path
