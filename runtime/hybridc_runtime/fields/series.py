"""A time series for ParaView."""

from __future__ import annotations

import os
from collections.abc import Sequence
from math import isfinite
from numbers import Real
from pathlib import Path

from hybridc_runtime.errors import DataError
from hybridc_runtime.fields.field import Field
from hybridc_runtime.fields.solution import Solution
from hybridc_runtime.io.atomic import atomic_write
from hybridc_runtime.io.writers.vtu_writer import xml_attribute


def _data_set(step: Path, time: float) -> str:
    return f'<DataSet timestep="{float(time)!r}" part="0" file="{xml_attribute(step.name)}"/>\n'


class Series:
    """A time series for ParaView: `name.pvd`, and beside it `name_000000.vtu`, `name_000001.vtu`, ...

    The .pvd file is complete after every step, so a run can be watched, or stopped at any time.

    Args:
        path: The name of the .pvd file.

    Example:
        ```python
        series = hc.Series("run.pvd")
        for t in (0.0, 0.5):
            series.write(solver.solve(f=t), t)
        ```
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.abspath(os.path.expanduser(path)))
        if self.path.suffix.lower() != ".pvd":
            raise DataError(f"The name of a series must end in .pvd, unlike {os.fspath(path)}.")
        self._lines: dict[float, str] = {}

    def write(
        self,
        solution: Solution | Field,
        time: float | None = None,
        subdivisions: int = 0,
        fields: Sequence[str] | None = None,
    ) -> None:
        """Add a step.

        Args:
            solution: A solution, or one field.
            time: The step's time; by default `solution.t`.
            subdivisions: As in `Solution.write`.
            fields: As in `Solution.write`.
        """
        if not isinstance(solution, (Solution, Field)):
            raise DataError(f"Series.write takes a solution or a field and then a time, not {type(solution).__name__}.")
        time = getattr(solution, "t", None) if time is None else time
        if not isinstance(time, Real) or not isfinite(time):
            raise DataError(f"The time of a step must be a finite number, not {time!r}.")
        if (when := float(time)) in self._lines:
            raise DataError(f"{self.path.name} already has a step at time {time}.")
        if isinstance(solution, Field) and fields not in (None, solution.name, [solution.name], (solution.name,)):
            raise DataError(f"fields={fields!r} picks entries of a solution, but this is the field '{solution.name}'.")
        step = self.path.with_name(f"{self.path.stem}_{len(self._lines):06d}{solution._vtk_suffix}")
        if isinstance(solution, Field):
            solution.write(step, subdivisions)
        else:
            solution.write(step, subdivisions, fields)
        solution._once(lambda: self._list(step, when))
        self._lines[when] = _data_set(step, when)

    def _list(self, step: Path, time: float) -> None:
        line = _data_set(step, time)
        with atomic_write(self.path) as file:
            file.write(b'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection" version="1.0">\n')
            file.write("".join(["<Collection>\n", *self._lines.values(), line, "</Collection>\n</VTKFile>\n"]).encode())

    def __repr__(self) -> str:
        return f"<Series {self.path.name}: {len(self._lines)} steps>"
