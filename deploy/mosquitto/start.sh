#!/bin/sh
# Run Mosquitto for the one user "bmsd". Its config cannot read the environment, so it is written here.
# It stores nothing: bmsd sends its retained topics again on each connection.
set -eu
umask 077
folder=$(mktemp -d)
mosquitto_passwd -c -b "$folder/passwords" bmsd "${MQTT_PASSWORD:?}"
cat >"$folder/mosquitto.conf" <<END
user $(id -un)
listener ${MQTT_PORT:?} ${MQTT_ADDRESS:?}
allow_anonymous false
password_file $folder/passwords
END
exec mosquitto -c "$folder/mosquitto.conf"
