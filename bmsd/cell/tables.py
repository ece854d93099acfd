"""A profile resampled on a regular grid, for fast look-up at any SOC and temperature."""

import numpy as np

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
_TEMPERATURE_C = np.arange(-40.0, 81.0, _TEMPERATURE_STEP_K)


class CellTables:
    def __init__(self, profile: Profile) -> None:
        self._profile = profile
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
            ],
            axis=-1,
        )
        # Each grid square holds its bilinear coefficients, so that a look-up is one gather.
        along_soc, along_temperature = np.diff(grid, axis=1), np.diff(grid, axis=0)
        squares = [grid[:-1, :-1], along_soc[:-1], along_temperature[:, :-1], np.diff(along_soc, axis=0)]
        self._squares = np.stack(squares).reshape(4, -1, grid.shape[-1])

    def _resample(self, table: Table | Floats) -> Floats:
        rows = np.array([np.interp(_SOC, self._profile.soc, row) for row in table])
        return np.array([np.interp(_TEMPERATURE_C, self._profile.temperature_c, knots) for knots in rows.T]).T

    def _overhang_v(self) -> Floats:
        """Past empty and full the OCV keeps the slope of its last two points of SOC."""
        ocv_v = np.mean(self._profile.ocv_v, axis=0)
        rises_v = np.diff(np.interp([0, 0.02, 0.98, 1], self._profile.soc, ocv_v))
        overhang_v: Floats = (np.minimum(_SOC, 0) * rises_v[0] + np.maximum(_SOC - 1, 0) * rises_v[2]) / 0.02
        return overhang_v

    def at(self, soc: Floats, temperature_c: Floats, quantities: slice = slice(None)) -> Floats:
        """The quantities (OCV, HYSTERESIS, ...) along a new last axis. The arguments broadcast."""
        x = clamp((soc - _SOC[0]) / _SOC_STEP, 0.0, len(_SOC) - 1.000001)
        y = clamp((temperature_c - _TEMPERATURE_C[0]) / _TEMPERATURE_STEP_K, 0.0, len(_TEMPERATURE_C) - 1.001)
        column, row = x.astype(np.intp), y.astype(np.intp)
        base, by_x, by_y, by_both = self._squares[:, row * (len(_SOC) - 1) + column, quantities]
        x, y = (x - column)[..., None], (y - row)[..., None]
        values: Floats = base + by_x * x + (by_y + by_both * x) * y
        return values
