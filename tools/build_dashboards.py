"""Write the Grafana dashboards in deploy/grafana/dashboards: python -m tools.build_dashboards"""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from string import ascii_uppercase
from typing import Any

Json = dict[str, Any]

FOLDER = Path(__file__).parent.parent / "deploy/grafana/dashboards"
DATA_SOURCE = {"type": "prometheus", "uid": "bmsd-prometheus"}
GRID_COLUMNS = 24
RATIO, WH, JOULES_PER_WH = "percentunit", "watth", 3600
AVAILABLE_WH = f"bmsd_pack_available_energy_joules / {JOULES_PER_WH}"
OF_PACK = "{{pack}} at {{instance}}"
OF_CELL = "cell {{cell}}"
_STAT_OPTIONS: Json = {"graphMode": "none", "reduceOptions": {"calcs": ["last"]}}


@dataclass(frozen=True)
class Column:
    title: str
    query: str
    unit: str = "none"
    decimals: int | None = None


def _panel(kind: str, title: str, size: tuple[int, int], targets: list[Json], **defaults: Any) -> Json:
    return {
        "type": kind,
        "title": title,
        "gridPos": {"w": size[0], "h": size[1]},
        "datasource": DATA_SOURCE,
        "targets": [{"refId": ascii_uppercase[n]} | target for n, target in enumerate(targets)],
        "fieldConfig": {"defaults": {"noValue": "unknown"} | defaults, "overrides": []},
    }


def _now(query: str, form: str = "time_series") -> Json:
    """An instant query: over a range, Grafana would show the last value of a pack that has gone silent."""
    return {"expr": query, "instant": True, "range": False, "format": form}


def _override(field: str, **properties: Any) -> Json:
    return {
        "matcher": {"id": "byName", "options": field},
        "properties": [{"id": name, "value": value} for name, value in properties.items()],
    }


def _keep(*fields: str) -> Json:
    return {"id": "filterFieldsByName", "options": {"include": {"names": list(fields)}}}


def _sort(field: str) -> Json:
    return {"id": "sortBy", "options": {"sort": [{"field": field}]}}


def stat(
    title: str, query: str, unit: str = "none", decimals: int = 0, red_from: float | None = None
) -> Json:
    steps: list[Json] = [{"color": "text", "value": None}]
    if red_from is not None:
        steps.append({"color": "red", "value": red_from})
    thresholds = {"mode": "absolute", "steps": steps}
    panel = _panel("stat", title, (4, 4), [_now(query)], unit=unit, decimals=decimals, thresholds=thresholds)
    return panel | {"options": _STAT_OPTIONS}


def stats(title: str, columns: list[Column], width: int) -> Json:
    """For figures that take weeks to learn: beside one that is known at once, they leave no panel empty."""
    targets = [_now(column.query) | {"legendFormat": column.title} for column in columns]
    panel = _panel("stat", title, (width, 4), targets, color={"mode": "fixed", "fixedColor": "text"})
    panel["fieldConfig"]["overrides"] = [
        _override(column.title, unit=column.unit, decimals=column.decimals) for column in columns
    ]
    return panel | {"options": _STAT_OPTIONS | {"textMode": "value_and_name"}}


def graph(title: str, unit: str, lines: dict[str, str], width: int = 12, legend: bool = True) -> Json:
    targets = [{"expr": query, "legendFormat": name, "range": True} for name, query in lines.items()]
    panel = _panel("timeseries", title, (width, 8), targets, unit=unit, custom={"spanNulls": False})
    return panel | {"options": {"legend": {"showLegend": legend}, "tooltip": {"mode": "single"}}}


def soc_with_its_band() -> Json:
    soc, reach = "bmsd_pack_soc_ratio", "2 * bmsd_pack_soc_std_ratio"
    lines = {
        "bmsd": soc,
        "upper": f"clamp_max({soc} + {reach}, 1)",
        "lower": f"clamp_min({soc} - {reach}, 0)",
        "BMS": "bmsd_pack_bms_soc_ratio",
    }
    panel = graph("State of charge, within two standard deviations", RATIO, lines)
    green = {"mode": "fixed", "fixedColor": "green"}
    edge = {"color": green, "custom.lineWidth": 0, "custom.showPoints": "never"}
    panel["fieldConfig"]["overrides"] = [
        _override("bmsd", color=green),
        _override("upper", **edge, **{"custom.fillBelowTo": "lower", "custom.fillOpacity": 20}),
        _override("lower", **edge),
    ]
    return panel


def table(title: str, labels: list[str], columns: list[Column], order: str, height: int) -> Json:
    """A row for each set of `labels`. Tables merge only where all their labels agree, hence the max."""
    by = ", ".join(dict.fromkeys([*labels, order]))
    targets = [_now(f"max by ({by}) ({column.query})", "table") for column in columns]
    panel = _panel("table", title, (GRID_COLUMNS, height), targets)
    values = [f"Value #{target['refId']}" for target in panel["targets"]]
    panel["fieldConfig"]["overrides"] = [
        _override(value, displayName=column.title, unit=column.unit, decimals=column.decimals)
        for value, column in zip(values, columns, strict=True)
    ]
    return panel | {
        "transformations": [{"id": "merge", "options": {}}, _sort(order), _keep(*labels, *values)]
    }


def alerts() -> Json:
    """A pack with none has a row that says so, as an empty table could also mean no data."""
    quiet = 'label_replace(bmsd_pack_online, "kind", "none", "", "")'
    query = f"bmsd_alert_active or on (instance, pack) {quiet}"
    panel = _panel("table", "Active alerts", (GRID_COLUMNS, 6), [_now(query, "table")], noValue="-")
    return panel | {"transformations": [_keep("instance", "pack", "severity", "kind", "cell")]}


def in_cell_order(query: str) -> str:
    """Labels sort as text, so add one that holds the cell's number with leading zeros."""
    padded = f'label_replace({query}, "order", "000$1", "cell", "(.*)")'
    return f'label_replace({padded}, "order", "$1", "order", ".*(....)")'


def bars(title: str, query: str, unit: str) -> Json:
    panel = _panel("barchart", title, (12, 8), [_now(in_cell_order(query), "table")], unit=unit)
    return panel | {
        "transformations": [_sort("order"), _keep("cell", "Value")],
        "options": {"xField": "cell", "xTickLabelSpacing": 30, "legend": {"showLegend": False}},
    }


def from_the_median(metric: str) -> str:
    return f"{metric} - scalar(quantile(0.5, {metric}))"


def rate(counter: str) -> str:
    return f"rate({counter}[$__rate_interval])"


def over_packs(query: str) -> str:
    """Banks, which have no bus, would count their packs again."""
    return f"sum({query} and on (instance, pack) bmsd_can_open)"


def fleet() -> list[Json]:
    columns = [
        Column("Online", "bmsd_pack_online", "bool_yes_no"),
        Column("Last known SOC", "bmsd_pack_last_known_soc_ratio", RATIO, 0),
        Column("As of", "1000 * bmsd_pack_last_known_soc_timestamp_seconds", "dateTimeFromNow"),
        Column("SOH", "bmsd_pack_soh_ratio", RATIO, 0),
        Column("Power", "bmsd_pack_power_watts", "watt"),
        Column("Temperature", "bmsd_pack_temperature_celsius", "celsius", 0),
        Column("Cell spread", "bmsd_pack_cell_spread_volts", "volt"),
        Column("Alerts", "sum without (severity) (bmsd_pack_alerts)"),
    ]
    packs = table("Packs", ["instance", "pack"], columns, "pack", 8)
    address = "/d/bmsd-pack?var-instance=${__data.fields.instance}&var-pack=${__data.fields.pack}"
    packs["fieldConfig"]["overrides"].append(_override("pack", links=[{"title": "Open", "url": address}]))
    return [
        stat("Packs online", over_packs("bmsd_pack_online")),
        stat("Packs offline", over_packs("1 - bmsd_pack_online"), red_from=1),
        stat("Gateways down", 'sum(1 - up{job="bmsd"})', red_from=1),
        stat("Alerts", over_packs("bmsd_pack_alerts"), red_from=1),
        stat("Lowest last known SOC", "min(bmsd_pack_last_known_soc_ratio)", RATIO),
        stat("Energy in online packs", over_packs(AVAILABLE_WH), WH, 1),
        packs,
        alerts(),
        graph("State of charge", RATIO, {OF_PACK: "bmsd_pack_soc_ratio"}),
        graph("Power (positive charges)", "watt", {OF_PACK: "bmsd_pack_power_watts"}),
        graph("Memory of bmsd", "bytes", {"{{instance}}": 'process_resident_memory_bytes{job="bmsd"}'}),
        graph("CPU of bmsd", RATIO, {"{{instance}}": rate('process_cpu_seconds_total{job="bmsd"}')}),
    ]


def pack() -> list[Json]:
    power = {
        "power": "bmsd_pack_power_watts",
        "10 s charge limit": 'bmsd_pack_charge_limit_watts{pulse_seconds="10"}',
        "10 s discharge limit": '-bmsd_pack_discharge_limit_watts{pulse_seconds="10"}',
    }
    temperatures = {"mean": "bmsd_pack_temperature_celsius", "hottest": "max(bmsd_cell_temperature_celsius)"}
    energy = {
        "available": AVAILABLE_WH,
        "room": f"bmsd_pack_acceptable_energy_joules / {JOULES_PER_WH}",
    }
    time_left = {"to empty": "bmsd_pack_time_to_empty_seconds", "to full": "bmsd_pack_time_to_full_seconds"}
    capacity = Column("Capacity", "bmsd_pack_capacity_ah", "amph", 1)
    soh = Column("SOH", "bmsd_pack_soh_ratio", RATIO, 0)
    ratios = {soh.title: soh.query, "SOH by resistance": "bmsd_pack_resistance_soh_ratio"}
    health = graph("Health", capacity.unit, {capacity.title: capacity.query} | ratios, 8)
    health["fieldConfig"]["overrides"] = [
        _override(name, unit=RATIO, **{"custom.axisPlacement": "right"}) for name in ratios
    ]
    links = {
        "bus open": "bmsd_can_open",
        "pack online": "bmsd_pack_online",
        "broker connected": "bmsd_mqtt_connected",
        "store written": "bmsd_store_ok",
    }
    frames = {
        "received": rate("bmsd_can_frames_total"),
        "undecodable": rate("bmsd_can_decode_errors_total"),
        "error frames": rate("bmsd_can_error_frames_total"),
        "dropped": rate("bmsd_can_dropped_frames_total"),
    }
    step = f"{rate('bmsd_engine_step_seconds_total')} / {rate('bmsd_engine_steps_total')}"
    return [
        stat("State of charge", "bmsd_pack_display_soc_ratio", RATIO),
        stat("Give or take", "2 * bmsd_pack_soc_std_ratio", RATIO, 1),
        stats("Health", [capacity, soh], 4),
        stat("Power", "bmsd_pack_power_watts", "watt", 1),
        stat("Energy left", AVAILABLE_WH, WH, 1),
        stat("Age of the data", "bmsd_pack_data_age_seconds", "s", red_from=30),
        soc_with_its_band(),
        graph("Power (positive charges)", "watt", power),
        alerts(),
        graph("Voltage", "volt", {"voltage": "bmsd_pack_voltage_volts"}, 8, legend=False),
        graph("Current", "amp", {"current": "bmsd_pack_current_amperes"}, 8, legend=False),
        graph("Temperature", "celsius", temperatures, 8),
        graph("Energy", WH, energy, 8),
        graph("Time left", "s", time_left, 8),
        health,
        graph("Links", "bool_yes_no", links, 8),
        graph("Frames a second", "short", frames, 8),
        graph("Time for an estimation step", "s", {"step": step}, 8, legend=False),
    ]


def cells() -> list[Json]:
    voltage = Column("Voltage", "bmsd_cell_voltage_volts", "volt", 3)
    soc = Column("SOC", "bmsd_cell_soc_ratio", RATIO, 1)
    capacity = Column("Capacity", "bmsd_cell_capacity_ah", "amph", 1)
    resistance = Column("Resistance at 25 °C", "bmsd_cell_resistance_ohms", "ohm", 2)
    temperature = Column("Temperature", "bmsd_cell_temperature_celsius", "celsius", 1)
    error_bar = Column("Give or take", "2 * bmsd_cell_soc_std_ratio", RATIO, 1)
    soh = Column("SOH", "bmsd_cell_soh_ratio", RATIO, 1)
    columns = [
        Column(column.title, in_cell_order(column.query), column.unit, column.decimals)
        for column in (voltage, soc, error_bar, soh, capacity, resistance, temperature)
    ]
    limiting = [
        Column("Smallest capacity", f"min({capacity.query})", "amph", 1),
        Column("Weakest cell", "bmsd_pack_weakest_cell", decimals=0),
        Column("Gain from balancing", "bmsd_pack_balancing_gain_ah", "amph", 1),
    ]
    return [
        stat("Lowest voltage", f"min({voltage.query})", "volt", 3),
        stat("Highest voltage", f"max({voltage.query})", "volt", 3),
        stat("Spread", "bmsd_pack_cell_spread_volts", "volt"),
        stat("Hottest cell", f"max({temperature.query})", "celsius", 1),
        stats("What limits the pack", limiting, 8),
        *(
            bars(f"{column.title}, from the median", from_the_median(column.query), column.unit)
            for column in (voltage, soc, capacity, resistance)
        ),
        *(
            graph(column.title, column.unit, {OF_CELL: column.query}, 8, legend=False)
            for column in (voltage, soc, temperature, capacity, resistance, error_bar)
        ),
        table("Every cell", ["cell"], columns, "order", 16),
    ]


def _narrow_to_the_chosen_pack(panels: list[Json]) -> list[Json]:
    def narrow(selector: re.Match[str]) -> str:
        matchers = filter(None, ['instance="$instance"', 'pack="$pack"', selector[2]])
        return f"{selector[1]}{{{', '.join(matchers)}}}"

    for panel in panels:
        for target in panel["targets"]:
            target["expr"] = re.sub(r"(bmsd_\w+)(?:\{(.*?)\})?", narrow, target["expr"])
    return panels


def _variable(name: str, label: str, series: str) -> Json:
    return {
        "type": "query",
        "name": name,
        "label": label,
        "datasource": DATA_SOURCE,
        "query": f"label_values({series}, {name})",
        "refresh": 2,  # whenever the time range changes
        "sort": 1,
    }


def _dashboard(name: str, panels: list[Json], variables: list[Json]) -> Json:
    x = y = row_height = 0
    for number, panel in enumerate(panels, 1):
        place = panel["gridPos"]
        if x + place["w"] > GRID_COLUMNS:
            x, y, row_height = 0, y + row_height, 0
        place |= {"x": x, "y": y}
        panel["id"] = number
        x, row_height = x + place["w"], max(row_height, place["h"])
    return {
        "uid": f"bmsd-{name}",
        "title": f"Battery {name}",
        "tags": ["bmsd"],
        "schemaVersion": 39,
        "refresh": "30s",
        "time": {"from": "now-24h", "to": "now"},
        "graphTooltip": 1,  # one crosshair for all graphs
        "links": [{"type": "dashboards", "tags": ["bmsd"], "includeVars": True, "keepTime": True}],
        "templating": {"list": variables},
        "panels": panels,
    }


def dashboards() -> dict[str, Json]:
    choice = [
        _variable("instance", "Gateway", "bmsd_pack_online"),
        _variable("pack", "Pack", 'bmsd_pack_online{instance="$instance"}'),
    ]
    return {
        "fleet": _dashboard("fleet", fleet(), []),
        "pack": _dashboard("pack", _narrow_to_the_chosen_pack(pack()), choice),
        "cells": _dashboard("cells", _narrow_to_the_chosen_pack(cells()), choice),
    }


if __name__ == "__main__":
    for name, dashboard in dashboards().items():
        (FOLDER / f"{name}.json").write_text(json.dumps(dashboard, indent=1) + "\n")
