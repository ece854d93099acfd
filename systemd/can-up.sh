#!/bin/sh
# Bring up the CAN interface $1 with $BITRATE, $LISTEN_ONLY (on unless "off") and further $OPTIONS for `ip link`.
set -euf
interface=$1
settings=/etc/bmsd/$interface.conf

say() { echo "$interface: $*" >&2; }
fail() { say "$@"; exit 1; }
configure() { ip link set dev "$interface" type can "$@"; }

case $(ip -details link show dev "$interface") in
  *" vcan "*) exec ip link set dev "$interface" up ;; # it has no controller to set
  *link/can*) ;;
  *) fail "not a CAN interface; \`ip link show type can\` lists those" ;;
esac

ip link set dev "$interface" down
# shellcheck disable=SC2086 # OPTIONS holds several words
configure bitrate "${BITRATE:?set it in $settings}" ${OPTIONS-} ||
  fail "left down, as it refuses the bit rate or the options in $settings"
if [ "${LISTEN_ONLY-}" = off ]; then
  configure listen-only off 2>/dev/null || true # refused only by a controller that has no such mode
else
  configure listen-only on ||
    fail "left down, as it cannot listen only; if it may acknowledge frames, set LISTEN_ONLY=off in $settings"
fi
configure restart-ms 100 || say "its driver cannot restart it after bus-off"
ip link set dev "$interface" up
