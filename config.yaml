# The Home Assistant app. It stands at the root, as the Supervisor builds an app from its own folder alone.
name: bmsd
version: "0.3.1"
slug: bmsd
description: State of charge and health, with an error bar, for a battery that is already on MQTT
arch:
  - aarch64
  - amd64
services:
  - mqtt:want
map:
  - addon_config # now also called app_config, which a Supervisor from before July 2026 would skip
ingress: true
panel_icon: mdi:battery-heart-variant
options:
  chemistry: null
  capacity_ah: null
schema:
  chemistry: list(lfp|nmc|nca|lco|lmo|lto)
  capacity_ah: float(0.001,1000000)
  topic: str?
  cells: int(1,2000)?
  positive: list(charge|discharge)?
  search_again: bool?
