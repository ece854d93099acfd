"""MQTT, Prometheus and HTTP. They read the newest state and never hold up the engine."""
