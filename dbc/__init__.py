"""DBC files that ship with bmsd."""
