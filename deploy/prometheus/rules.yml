# Tested by: promtool test rules rules_test.yml
groups:
  - name: bmsd-battery
    rules:
      # bmsd has debounced these already, and gives each its severity.
      - alert: BmsdPackAlert
        expr: bmsd_alert_active == 1
        annotations:
          summary: "{{ $labels.pack }}{{ with $labels.cell }}, cell {{ . }}{{ end }}: {{ $labels.kind }}"

      # The last known figure, so that the alert outlasts a BMS that switches off when empty.
      - alert: BmsdChargeLow
        expr: bmsd_pack_last_known_soc_ratio < 0.15
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pack }} is down to {{ $value | humanizePercentage }}"

      - alert: BmsdChargeUncertain
        expr: bmsd_pack_soc_std_ratio > 0.1
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "The SOC of {{ $labels.pack }} has been vague for a day; a full charge will settle it"

      - alert: BmsdHealthLow
        expr: bmsd_pack_soh_ratio < 0.8
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "The weakest cell of {{ $labels.pack }} holds {{ $value | humanizePercentage }} of its rating"

  - name: bmsd-gateway
    rules:
      - alert: BmsdDown
        expr: up{job="bmsd"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "bmsd at {{ $labels.instance }} does not answer, so its packs are unwatched"

      - alert: BmsdRestarting
        expr: changes(process_start_time_seconds{job="bmsd"}[1h]) > 3
        labels: {severity: warning}
        annotations:
          summary: "bmsd at {{ $labels.instance }} keeps restarting; see its journal"

      - alert: BmsdBusUnavailable
        expr: bmsd_can_open == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The CAN interface of {{ $labels.pack }} is absent or down"

      - alert: BmsdPackOffline
        expr: bmsd_pack_online == 0 and bmsd_can_open == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pack }} sends no data"

      - alert: BmsdBusErrors
        expr: rate(bmsd_can_error_frames_total[5m]) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The bus of {{ $labels.pack }} has errors; check bit rate, wiring and termination"

      - alert: BmsdFramesUndecodable
        expr: rate(bmsd_can_decode_errors_total[5m]) > 0.05 * rate(bmsd_can_frames_total[5m])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of the frames of {{ $labels.pack }} do not fit its DBC"

      - alert: BmsdFramesDropped
        expr: rate(bmsd_can_dropped_frames_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "bmsd cannot keep up with the frames of {{ $labels.pack }}"

      - alert: BmsdBrokerUnreachable
        expr: bmsd_mqtt_connected == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pack }} is not being published over MQTT"
