"""The sizes of pack that bmsd accepts, whether a config, a flag or a file gives them."""

MAX_CELLS = 2000
CAPACITY_RANGE_AH = (0.001, 1e6)
