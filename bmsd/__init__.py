"""A battery gauge. Its interface is the command line, the config, MQTT and HTTP; modules are internal."""

__version__ = "0.1.0"
