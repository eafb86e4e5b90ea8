"""The keys of ``[plant]`` that describe a measured frequency response."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from robustdesign.common.arrays import ComplexArray, RealArray
from robustdesign.common.errors import InputError, at
from robustdesign.common.tables import Table

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")

Column = str | int
Columns = Column | list[Column | list[Column]]


class ColumnsTable(Table):
    """``[plant.columns]``: whatever the file's headings do not say.

    A column is a heading, or a number from 1.
    """

    frequency: Column | None = None
    real: Columns | None = None
    imaginary: Columns | None = None
    gain: Columns | None = None
    phase: Columns | None = None
    frequency_unit: Literal["Hz", "kHz", "rad/s", "rad"] | None = None
    gain_unit: Literal["absolute", "dB"] | None = None
    phase_unit: Literal["deg", "rad"] | None = None

    def points(
        self, path: Path, outputs: Sequence[str], time_unit: str
    ) -> tuple[RealArray, ComplexArray, list[str]]:
        """Return the frequencies, the values, and a note on any columns that are not used."""
        from robustdesign.common.data_files import read_table
        from robustdesign.plants.measured.columns import response_in

        try:
            table = read_table(path)
        except InputError as error:
            raise InputError(f"{path.name}: {error.cause}", "file") from None
        stated = {key: value for key, value in self if value is not None}
        with at("columns"):
            omega, values, unused = response_in(table, stated, outputs, time_unit)
        notes = [f"These columns of {path.name} are not used: {', '.join(unused)}."]
        return omega, values, notes if unused else []
