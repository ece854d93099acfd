"""Make a profile from logs of a pack in service. It is a better start than the built-in one, and no more."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bmsd.arrays import Floats
from bmsd.cell import tables
from bmsd.cell.calibration import joined_below, prior_tables, rounded, table_fields
from bmsd.cell.fitting import HYSTERESIS_SPAN, SOC_KNOTS, FittedTables, RecordFit, fit_tables
from bmsd.cell.measurements import Measurement, Record
from bmsd.cell.profile import Profile
from bmsd.cell.service_log import Scale, ServiceLog

_TIME_CONSTANTS_S = ((), (600.0,), (120.0, 3000.0), (60.0, 600.0, 5400.0))
"""By the number of RC pairs. Loads in service last for hours, and are logged once in minutes."""
_HYSTERESIS_SPANS = (0.02, 0.04, HYSTERESIS_SPAN)
_ALIGNMENTS = 2
_LEAST_OHMIC_SHARE = 0.5
_TEMPERATURE_SPREAD_K = 7.0
_CAPACITY_RATIOS = np.arange(0.5, 1.305, 0.01)
_USUAL_RATIO, _RATIO_STD = 0.96, 0.11
_ALIKE_WITHIN = 0.1  # of SOC: how far a cell's departure from the built-in curve stays the same


def fit_service_logs(
    tests: Sequence[Measurement], label_ah: float, generic: Profile, branches: int, notes: list[str]
) -> tuple[Profile, list[Record], list[RecordFit]]:
    logs = [ServiceLog(test, generic, label_ah, notes) for test in tests]
    records = [log.record(Scale()) for log in logs]
    cold_c, usual_c, warm_c = np.quantile(
        np.concatenate([each.temperature_c for each in records]), [0.05, 0.5, 0.95]
    )
    temperatures_c = np.round([cold_c, warm_c] if warm_c - cold_c >= _TEMPERATURE_SPREAD_K else [usual_c])
    usual = np.moveaxis(tables.CellTables(generic).at(SOC_KNOTS, temperatures_c[:, None]), -1, 0)
    time_constants_s = _TIME_CONSTANTS_S[branches]
    prior = prior_tables(usual, generic, time_constants_s)
    # Slow rows cannot tell the ohmic part, and without one the power limits would be too generous.
    least_ohm_ah = _LEAST_OHMIC_SHARE * float(usual[tables.OHMIC].min())
    prior[2] -= least_ohm_ah

    def fit(span: float) -> FittedTables:
        lifted = [replace(each, voltage_v=each.voltage_v - least_ohm_ah * each.rate_c) for each in records]
        found = fit_tables(lifted, temperatures_c, time_constants_s, prior, span)
        return replace(found, ohmic_ohm_ah=found.ohmic_ohm_ah + least_ohm_ah)

    scale = Scale(capacity_ratio=max(1.0, *(float(np.ptp(each.soc)) for each in records)))
    records = [log.record(scale) for log in logs]
    for _ in range(_ALIGNMENTS):
        fitted = fit(HYSTERESIS_SPAN)
        for log, record_fit in zip(logs, fitted.records, strict=True):
            log.realign(scale, fitted.ocv_v.mean(axis=0), record_fit.error_v)
        scale = _best_scale(scale, records, fitted, usual.mean(axis=1), generic.is_flat)
        records = [log.record(scale) for log in logs]
    fitted = min(map(fit, _HYSTERESIS_SPANS), key=lambda found: sum(each.rmse_v for each in found.records))

    lowest, highest = np.quantile(np.concatenate([each.soc for each in records]), [0.002, 0.998])
    ocv_v = joined_below(fitted.ocv_v, usual[tables.OCV], lowest)
    if highest < 1:  # a finished charge is told by the curve's top, so that must stay the chemistry's
        edge = int(np.searchsorted(SOC_KNOTS, highest, side="right")) - 1
        share = np.interp(SOC_KNOTS[edge:], [SOC_KNOTS[edge], 1], [1, 0])
        ocv_v[:, edge:] = usual[tables.OCV, :, edge:] + share * (ocv_v - usual[tables.OCV])[:, edge, None]
    fitted = replace(fitted, ocv_v=ocv_v)
    notes.append(
        "No log measures the capacity. The curve is most like the built-in one at "
        f"{scale.capacity_ratio:.0%} of the label; bmsd goes on learning both in service."
    )
    notes.append(
        f"Outside {max(lowest, 0):.0%} to {min(highest, 1):.0%} SOC, "
        f"the curves follow the built-in {generic.chemistry} profile."
    )
    # The SOC axis is the built-in curve's, so it is in as much doubt as with that.
    fields = generic.model_dump() | table_fields(fitted, temperatures_c)
    fields |= {
        "source": f"Fitted to {len(logs)} of the pack's own logs in service.",
        "capacity_ah": label_ah,
        "from_service": True,
        "ocv_std_v": rounded(usual[tables.OCV_STD]),
        "ocv_shapes_v": rounded(usual[tables.SHAPES, 0]),
    }
    return Profile.model_validate(fields), records, fitted.records


def _best_scale(
    now: Scale, records: Sequence[Record], fitted: FittedTables, usual: Floats, wall: bool
) -> Scale:
    """The one that lays the fitted curve on the built-in one, within how cells and labels differ."""
    seen = np.concatenate([record.soc for record in records])
    lowest, highest = np.quantile(seen, [0.01, 0.99]).clip(0, 0.95)
    soc = np.linspace(lowest, highest, 30)
    depth, curve_v = now.depth(soc), np.interp(soc, SOC_KNOTS, fitted.ocv_v.mean(axis=0))

    def misfit(scale: Scale) -> float:
        soc = scale.soc(depth)
        ocv_v, std_v, *shapes_v = (
            np.interp(soc, SOC_KNOTS, row)
            for row in (usual[tables.OCV], usual[tables.OCV_STD], *usual[tables.SHAPES])
        )
        alike = np.exp(-np.abs(depth[:, None] - depth) / _ALIKE_WITHIN) + 0.01 * np.eye(len(soc))
        covariance = alike * np.outer(std_v, std_v) + np.transpose(shapes_v) @ shapes_v
        surprise = (curve_v - ocv_v) @ np.linalg.solve(covariance, curve_v - ocv_v) + np.linalg.slogdet(
            covariance
        )[1]
        return float(surprise + ((scale.capacity_ratio - _USUAL_RATIO) / _RATIO_STD) ** 2)

    deepest, fullest = now.depth(np.quantile(seen, [0.001, 0.999]))
    scales = [
        Scale(float(top_soc + fullest / ratio * (not wall)), float(ratio))
        for ratio in _CAPACITY_RATIOS
        for top_soc in ([1.0] if wall else np.arange(0.5, 1.005, 0.01))
    ]
    return min((scale for scale in scales if scale.soc(deepest) >= 0), key=misfit, default=now)
