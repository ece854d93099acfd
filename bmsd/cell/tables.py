"""A profile resampled on a regular grid, for fast look-up at any SOC and temperature."""

from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from bmsd.arrays import Floats, clamp
from bmsd.cell.equations import arrhenius
from bmsd.cell.profile import MAX_SHAPES, Profile, Table

OCV, HYSTERESIS = 0, 1
SHAPES = slice(2, 4)
CURVES = slice(0, 4)
RESIDUAL, OCV_STD, OHMIC, TRANSFER = range(4, 8)
BRANCHES = slice(8, None)

OCV_STD_PER_K_V = 0.0005  # added doubt beyond the fitted temperatures

# The grid passes empty and full, since a filter's sigma points do.
_SOC_STEP, _TEMPERATURE_STEP_K = 0.005, 5.0
_SOC = np.linspace(-0.2, 1.2, 281)
_FIRST_COLUMN, _LAST_COLUMN = float(_SOC[0]) / _SOC_STEP, len(_SOC) - 1.000001
_TEMPERATURE_C = np.arange(-40.0, 81.0, _TEMPERATURE_STEP_K)
_SHARED: WeakValueDictionary[str, Floats] = WeakValueDictionary()
"""By profile. Each takes over 2 MiB, and a fleet has few kinds of cell."""


class CellTables:
    def __init__(self, profile: Profile) -> None:
        self._profile, self.is_flat = profile, profile.is_flat
        key = profile.model_dump_json()
        squares = _SHARED.get(key)
        self._squares = _SHARED.setdefault(key, self._tabulate()) if squares is None else squares
        self._correction: Floats | None = None
        self._placed: tuple[object, NDArray[np.intp], Floats] | None = None

    def _tabulate(self) -> Floats:
        profile = self._profile
        fitted_c = np.array(profile.temperature_c)
        nearest_c = np.clip(_TEMPERATURE_C, fitted_c[0], fitted_c[-1])[:, None]
        beyond_k = np.abs(_TEMPERATURE_C[:, None] - nearest_c)
        colder = arrhenius(_TEMPERATURE_C)[:, None]
        resistances = [profile.ohmic_ohm_ah, profile.transfer_v]
        resistances += [branch.resistance_ohm_ah for branch in profile.branches]
        shapes_v = [*profile.ocv_shapes_v, *[[0.0] * len(profile.soc)] * MAX_SHAPES][:MAX_SHAPES]
        grid = np.stack(
            [
                self._resample(profile.ocv_v) + self._overhang_v(),
                self._resample(profile.hysteresis_v),
                *(self._resample([shape_v] * len(fitted_c)) for shape_v in shapes_v),
                self._resample(profile.residual_v) * np.maximum(colder / arrhenius(nearest_c), 1),
                self._resample(profile.ocv_std_v) + OCV_STD_PER_K_V * beyond_k,
                *(self._resample(table / arrhenius(fitted_c)[:, None]) * colder for table in resistances),
            ]
        )
        # Each grid square holds its bilinear coefficients, so that a look-up is one gather.
        squares = np.empty((len(grid), 4, len(_TEMPERATURE_C) - 1, len(_SOC) - 1))
        squares[:, 0], squares[:, 1] = grid[:, :-1, :-1], np.diff(grid[:, :-1])
        squares[:, 2], squares[:, 3] = np.diff(grid[..., :-1], axis=1), np.diff(np.diff(grid), axis=1)
        squares.flags.writeable = False
        return squares.reshape(len(grid), 4, -1)

    def _resample(self, table: Table | Floats) -> Floats:
        rows = np.array([np.interp(_SOC, self._profile.soc, row) for row in table])
        return np.array([np.interp(_TEMPERATURE_C, self._profile.temperature_c, knots) for knots in rows.T]).T

    def _overhang_v(self) -> Floats:
        """Past empty and full the OCV keeps the slope of its last two points of SOC."""
        ocv_v = np.mean(self._profile.ocv_v, axis=0)
        rises_v = np.diff(np.interp([0, 0.02, 0.98, 1], self._profile.soc, ocv_v))
        overhang_v: Floats = (np.minimum(_SOC, 0) * rises_v[0] + np.maximum(_SOC - 1, 0) * rises_v[2]) / 0.02
        return overhang_v

    def correct(self, soc: Floats, ocv_v: Floats, hysteresis_v: Floats) -> None:
        """Add these to the profile's, in place of any added before. A shallow copy keeps its own."""
        added_v = np.array([np.interp(_SOC, soc, values) for values in (ocv_v, hysteresis_v)])
        self._correction = np.stack([added_v[:, :-1], np.diff(added_v)], axis=1)

    def at(self, soc: Floats, temperature_c: Floats, quantities: slice = slice(None)) -> Floats:
        """The quantities (OCV, HYSTERESIS, ...) along a new last axis. The arguments broadcast."""
        x = clamp(soc / _SOC_STEP - _FIRST_COLUMN, 0.0, _LAST_COLUMN)
        column = x.astype(np.intp)
        row_start, y = self._place(temperature_c)
        squares = self._squares[quantities].take(row_start + column, axis=2)
        lines = squares[:, 2:]
        lines *= y
        lines += squares[:, :2]
        if self._correction is not None and not quantities.start:
            added = self._correction.take(np.broadcast_to(column, lines.shape[2:]), axis=2)
            lines[:2] += added[: len(lines)]
        values: Floats = lines[:, 1] * (x - column)
        values += lines[:, 0]
        return values.transpose(*range(1, values.ndim), 0)

    def _place(self, temperature_c: Floats) -> tuple[NDArray[np.intp], Floats]:
        """The start of each temperature's row, and its way to the next. They seldom change."""
        key, placed = (temperature_c.shape, temperature_c.tobytes()), self._placed
        if placed is None or placed[0] != key:
            y = (temperature_c - _TEMPERATURE_C[0]) / _TEMPERATURE_STEP_K
            y = clamp(y, 0.0, len(_TEMPERATURE_C) - 1.001)
            row = y.astype(np.intp)
            self._placed = placed = key, row * (len(_SOC) - 1), y - row  # at once, as threads may share it
        return placed[1:]
