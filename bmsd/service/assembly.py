"""Build a pack's parts from its config, the same for the daemon and for replay."""

from bmsd.canbus.dbc import load_dbc
from bmsd.canbus.decoder import Decoder
from bmsd.canbus.signal_map import map_signals
from bmsd.cell.profile import load_profile
from bmsd.errors import InputError, located
from bmsd.estimation.spec import Limits, PackSpec
from bmsd.service.pack_config import PackConfig


def pack_spec(pack: PackConfig, place: str) -> PackSpec:
    """`place` is the config's file and the pack's key in it, for errors."""
    with located(f"{place}.cell"):
        profile = load_profile(pack.cell)
    capacity_ah = pack.capacity_ah or profile.capacity_ah
    if capacity_ah is None:
        raise InputError(f"{place}.capacity_ah: missing; a built-in chemistry needs the Ah on the label")
    limits = pack.limits
    return PackSpec(
        profile,
        capacity_ah,
        pack.cells,
        pack.estimator,
        pack.initial_soc,
        limits.full_cell_v,
        limits.tail_current_a,
        Limits(limits.charge_current_a, limits.discharge_current_a),
    )


def pack_decoder(pack: PackConfig, spec: PackSpec, place: str) -> Decoder:
    with located(f"{place}.can.dbc"):
        database = load_dbc(pack.can.dbc)
    signal_map = map_signals(database, pack.signals, pack.cells, f"{place}.signals")
    return Decoder(signal_map, spec.max_current_a, pack.can.timeout_s)
