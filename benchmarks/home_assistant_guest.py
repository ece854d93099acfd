"""Runs in Home Assistant's own Python: its core and MQTT integration, and nothing else.

For each line of input it prints its entities and what it has complained of. `enable` first enables them all.
"""

import asyncio
import json
import logging
import sys

from homeassistant import bootstrap, config_entries, const, core, loader
from homeassistant.helpers import device_registry, entity_registry


class Complaints(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.lines = []

    def emit(self, record):
        if record.name == "homeassistant.helpers.frame":  # remarks on its own code
            return
        if "No device components to cleanup" in str(record.msg):  # it hears its own echo of a removal
            return
        if record.name.startswith(
            ("homeassistant.components", "homeassistant.helpers", "homeassistant.conf")
        ):
            self.lines.append(self.format(record))


async def main(folder, port):
    complaints = Complaints()
    logging.getLogger().addHandler(complaints)
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.config.components.update({"http", "file_upload"})  # they would serve a port, and MQTT needs neither
    entry = config_entries.ConfigEntry(
        domain="mqtt",
        title="mqtt",
        data={"broker": "127.0.0.1", "port": port},
        options={},
        source="user",
        version=1,
        minor_version=2,
        unique_id=None,
        discovery_keys={},
        subentries_data=None,
    )
    await hass.config_entries.async_add(entry)
    await hass.async_start()
    registry = entity_registry.async_get(hass)
    while line := await asyncio.to_thread(sys.stdin.readline):
        if line.strip() == "enable":
            for entity_id in list(registry.entities):
                registry.async_update_entity(entity_id, disabled_by=None)
            await hass.config_entries.async_reload(entry.entry_id)
        states = {name: getattr(hass.states.get(name), "state", "disabled") for name in registry.entities}
        devices = [device.name for device in device_registry.async_get(hass).devices.values()]
        report = {"version": const.__version__, "complaints": complaints.lines}
        print(json.dumps(report | {"states": states, "devices": sorted(devices)}), flush=True)
    await hass.async_stop()


asyncio.run(main(sys.argv[1], int(sys.argv[2])))
