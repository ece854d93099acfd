rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: bmsd's own alerts pass through with their severity
    interval: 1m
    input_series:
      - {series: 'bmsd_alert_active{pack="boat",kind="cell_low_capacity",cell="3",severity="warning"}', values: 1x5 stale}
      - {series: 'bmsd_alert_active{pack="car",kind="charging_too_cold",severity="critical"}', values: 1x5 stale}
    alert_rule_test:
      - {alertname: BmsdPackAlert, eval_time: 6m, exp_alerts: []}
      - alertname: BmsdPackAlert
        eval_time: 0m
        exp_alerts:
          - exp_labels: {pack: boat, kind: cell_low_capacity, cell: "3", severity: warning}
            exp_annotations: {summary: "boat, cell 3: cell_low_capacity"}
          - exp_labels: {pack: car, kind: charging_too_cold, severity: critical}
            exp_annotations: {summary: "car: charging_too_cold"}

  - name: a low charge
    interval: 1m
    input_series:
      - {series: 'bmsd_pack_last_known_soc_ratio{pack="boat"}', values: 0.12x10}
      - {series: 'bmsd_pack_last_known_soc_ratio{pack="car"}', values: 0.16x10}
    alert_rule_test:
      - {alertname: BmsdChargeLow, eval_time: 4m, exp_alerts: []}
      - alertname: BmsdChargeLow
        eval_time: 5m
        exp_alerts:
          - exp_labels: {pack: boat, severity: warning}
            exp_annotations: {summary: "boat is down to 12%"}

  - name: a wide error bar that lasts
    interval: 4m
    input_series:
      - {series: 'bmsd_pack_soc_std_ratio{pack="boat"}', values: 0.15x400}
      - {series: 'bmsd_pack_soc_std_ratio{pack="car"}', values: 0.15x200 0.02x200}
    alert_rule_test:
      - {alertname: BmsdChargeUncertain, eval_time: 23h, exp_alerts: []}
      - alertname: BmsdChargeUncertain
        eval_time: 24h
        exp_alerts:
          - exp_labels: {pack: boat, severity: info}
            exp_annotations: {summary: "The SOC of boat has been vague for a day; a full charge will settle it"}

  - name: a worn pack
    interval: 4m
    input_series:
      - {series: 'bmsd_pack_soh_ratio{pack="boat"}', values: 0.78x400}
      - {series: 'bmsd_pack_soh_ratio{pack="car"}', values: 0.81x400}
    alert_rule_test:
      - {alertname: BmsdHealthLow, eval_time: 23h, exp_alerts: []}
      - alertname: BmsdHealthLow
        eval_time: 24h
        exp_alerts:
          - exp_labels: {pack: boat, severity: info}
            exp_annotations: {summary: "The weakest cell of boat holds 78% of its rating"}

  - name: a gateway that does not answer, and no other job
    interval: 1m
    input_series:
      - {series: 'up{job="bmsd",instance="pi"}', values: 0x10}
      - {series: 'up{job="bmsd",instance="van"}', values: 1x10}
      - {series: 'up{job="node",instance="pi"}', values: 0x10}
    alert_rule_test:
      - {alertname: BmsdDown, eval_time: 4m, exp_alerts: []}
      - alertname: BmsdDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: bmsd, instance: pi, severity: critical}
            exp_annotations: {summary: "bmsd at pi does not answer, so its packs are unwatched"}

  - name: repeated restarts, but not one upgrade
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="bmsd",instance="pi"}', values: 0+60x10}
      - {series: 'process_start_time_seconds{job="bmsd",instance="van"}', values: 0 60x10}
    alert_rule_test:
      - {alertname: BmsdRestarting, eval_time: 3m, exp_alerts: []}
      - alertname: BmsdRestarting
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: bmsd, instance: pi, severity: warning}
            exp_annotations: {summary: "bmsd at pi keeps restarting; see its journal"}

  - name: a missing interface
    interval: 1m
    input_series:
      - {series: 'bmsd_can_open{pack="boat"}', values: 0x10}
      - {series: 'bmsd_can_open{pack="car"}', values: 1x10}
    alert_rule_test:
      - {alertname: BmsdBusUnavailable, eval_time: 4m, exp_alerts: []}
      - alertname: BmsdBusUnavailable
        eval_time: 5m
        exp_alerts:
          - exp_labels: {pack: boat, severity: critical}
            exp_annotations: {summary: "The CAN interface of boat is absent or down"}

  - name: a silent pack, unless its interface is the cause
    interval: 1m
    input_series:
      - {series: 'bmsd_pack_online{pack="boat"}', values: 0x20}
      - {series: 'bmsd_can_open{pack="boat"}', values: 1x20}
      - {series: 'bmsd_pack_online{pack="car"}', values: 0x20}
      - {series: 'bmsd_can_open{pack="car"}', values: 0x20}
    alert_rule_test:
      - {alertname: BmsdPackOffline, eval_time: 14m, exp_alerts: []}
      - alertname: BmsdPackOffline
        eval_time: 15m
        exp_alerts:
          - exp_labels: {pack: boat, severity: warning}
            exp_annotations: {summary: "boat sends no data"}

  - name: lasting error frames, but not a burst
    interval: 1m
    input_series:
      - {series: 'bmsd_can_error_frames_total{pack="boat"}', values: 0+600x30}
      - {series: 'bmsd_can_error_frames_total{pack="car"}', values: 0 9000x30}
    alert_rule_test:
      - {alertname: BmsdBusErrors, eval_time: 10m, exp_alerts: []}
      - alertname: BmsdBusErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {pack: boat, severity: warning}
            exp_annotations: {summary: "The bus of boat has errors; check bit rate, wiring and termination"}

  - name: a wrong DBC, but not a stray frame or a sleeping bus
    interval: 1m
    input_series:
      - {series: 'bmsd_can_decode_errors_total{pack="boat"}', values: 0+60x30}
      - {series: 'bmsd_can_frames_total{pack="boat"}', values: 0+600x30}
      - {series: 'bmsd_can_decode_errors_total{pack="car"}', values: 0+6x30}
      - {series: 'bmsd_can_frames_total{pack="car"}', values: 0+600x30}
      - {series: 'bmsd_can_decode_errors_total{pack="van"}', values: 9x30}
      - {series: 'bmsd_can_frames_total{pack="van"}', values: 9x30}
    alert_rule_test:
      - {alertname: BmsdFramesUndecodable, eval_time: 10m, exp_alerts: []}
      - alertname: BmsdFramesUndecodable
        eval_time: 20m
        exp_alerts:
          - exp_labels: {pack: boat, severity: warning}
            exp_annotations: {summary: "Over 5% of the frames of boat do not fit its DBC"}

  - name: lasting losses, but not one flood
    interval: 1m
    input_series:
      - {series: 'bmsd_can_dropped_frames_total{pack="boat"}', values: 0+5x30}
      - {series: 'bmsd_can_dropped_frames_total{pack="car"}', values: 0 9000x30}
    alert_rule_test:
      - {alertname: BmsdFramesDropped, eval_time: 10m, exp_alerts: []}
      - alertname: BmsdFramesDropped
        eval_time: 20m
        exp_alerts:
          - exp_labels: {pack: boat, severity: warning}
            exp_annotations: {summary: "bmsd cannot keep up with the frames of boat"}

  - name: a lost broker, but not its restart
    interval: 1m
    input_series:
      - {series: 'bmsd_mqtt_connected{pack="boat"}', values: 0x15}
      - {series: 'bmsd_mqtt_connected{pack="car"}', values: 0 0 1x15}
    alert_rule_test:
      - {alertname: BmsdBrokerUnreachable, eval_time: 9m, exp_alerts: []}
      - alertname: BmsdBrokerUnreachable
        eval_time: 10m
        exp_alerts:
          - exp_labels: {pack: boat, severity: warning}
            exp_annotations: {summary: "boat is not being published over MQTT"}
