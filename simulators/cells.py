"""A string of unequal cells: a single-particle model with electrolyte, heat, hysteresis and leakage."""

from copy import copy

import numpy as np

from bmsd.arrays import Floats
from bmsd.simulators.chemistry import Chemistry

_BOLTZMANN_V_PER_K = 8.617e-5
_ZERO_C_IN_K = 273.15
# Diffusion in a sphere, as its three slowest modes and one that stands for all the rest.
_MODE_RATES = np.array([20.19, 59.68, 118.9, 450.0])
_MODE_GAINS = np.append(2 / 3 / _MODE_RATES[:3], 1 / 15 - np.sum(2 / 3 / _MODE_RATES[:3]))
_ELECTROLYTE_TIME_S = 25.0
_ELECTROLYTE_V_PER_C = 0.02
_HYSTERESIS_RATE = 40.0
_ENTROPY_V_PER_K = -1e-4
_COOLING_TIME_S = 1500.0
_HEAT_CAPACITY_J_PER_K_AH = 20.0
_LEAK_PER_S = 0.02 / (30 * 86400)


class CellString:
    def __init__(
        self,
        chemistry: Chemistry,
        rated_ah: float,
        health: Floats,
        soc: Floats,
        ambient_c: Floats,
        resistance_scale: Floats,
        extra_leak_per_s: Floats | float = 0.0,
    ) -> None:
        self.chemistry = chemistry
        self.capacity_ah = rated_ah * health
        self.soc = soc.copy()
        self.temperature_c = ambient_c.copy()
        self._rated_ah = rated_ah
        self.ambient_c = ambient_c
        self._leak_per_s = _LEAK_PER_S + extra_leak_per_s
        self._resistance_scale = resistance_scale * (1 + 2 * (1 - health))  # worn cells resist more
        self._surface_excess = np.zeros((2, len(_MODE_RATES), len(soc)))
        self._electrolyte_v = np.zeros_like(soc)
        self._hysteresis = np.zeros_like(soc)

    def _slowdown(self, activation_ev: float) -> Floats:
        coldness = 1 / (self.temperature_c + _ZERO_C_IN_K) - 1 / (25 + _ZERO_C_IN_K)
        return np.exp(activation_ev / _BOLTZMANN_V_PER_K * coldness)

    def _overpotential_v(self, current_a: Floats | float) -> Floats:
        rate_c = current_a / self._rated_ah * self._resistance_scale
        soc = np.clip(self.soc, 0, 1)
        exchange_c = (
            self.chemistry.exchange_current_c * np.sqrt((0.05 + soc) * (1.2 - soc)) / self._slowdown(0.45)
        )
        thermal_v = 2 * _BOLTZMANN_V_PER_K * (self.temperature_c + _ZERO_C_IN_K)
        ohmic_v = self.chemistry.ohmic_v_per_c * self._slowdown(0.1) * rate_c
        overpotential_v: Floats = (
            ohmic_v + thermal_v * np.arcsinh(rate_c / (2 * exchange_c)) + self._electrolyte_v
        )
        return overpotential_v

    def voltage_v(self, current_a: Floats | float) -> Floats:
        chemistry = self.chemistry
        cathode_soc, anode_soc = self.soc + self._surface_excess.sum(axis=1)
        rest_v = chemistry.cathode.voltage_v(cathode_soc) - chemistry.anode.voltage_v(anode_soc)
        rest_v += chemistry.hysteresis_v * self._hysteresis
        return rest_v + _ENTROPY_V_PER_K * (self.temperature_c - 25) + self._overpotential_v(current_a)

    def voltage_after_v(self, duration_s: float, current_a: Floats | float) -> Floats:
        """Where such a step would end."""
        trial = copy(self)
        trial.step(duration_s, current_a)
        return trial.voltage_v(current_a)

    def step(self, duration_s: float, current_a: Floats | float) -> None:
        """Each lag is solved exactly, so a step may be of any length. No array is changed in place."""
        soc_per_s = current_a / self.capacity_ah / 3600
        self.soc = self.soc + (soc_per_s - self._leak_per_s) * duration_s

        electrodes = self.chemistry.cathode, self.chemistry.anode
        diffusion_s = np.array([[[electrode.diffusion_time_s]] for electrode in electrodes]) * self._slowdown(
            0.2
        )
        settled = _MODE_GAINS[:, None] * diffusion_s * soc_per_s
        self._surface_excess = self._surface_excess + (self._surface_excess - settled) * np.expm1(
            -duration_s * _MODE_RATES[:, None] / diffusion_s
        )
        settled_v = _ELECTROLYTE_V_PER_C * self._slowdown(0.18) * current_a / self._rated_ah
        self._electrolyte_v = self._electrolyte_v + (self._electrolyte_v - settled_v) * np.expm1(
            -duration_s / _ELECTROLYTE_TIME_S
        )
        self._hysteresis = self._hysteresis + (self._hysteresis - np.sign(current_a)) * np.expm1(
            -_HYSTERESIS_RATE * np.abs(soc_per_s) * duration_s
        )

        heat_w = np.abs(current_a * self._overpotential_v(current_a))
        settled_c = self.ambient_c + heat_w * _COOLING_TIME_S / (_HEAT_CAPACITY_J_PER_K_AH * self._rated_ah)
        self.temperature_c = settled_c + (self.temperature_c - settled_c) * np.exp(
            -duration_s / _COOLING_TIME_S
        )
