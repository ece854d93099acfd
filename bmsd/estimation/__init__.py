"""From samples to pack states. No I/O and no clock; all cells at once."""
