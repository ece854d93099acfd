"""A battery gauge. `Gauge` and `PackState` are its Python API; every module is internal."""

from typing import TYPE_CHECKING

__version__ = "0.3.1"
__all__ = ["Gauge", "PackState"]

if TYPE_CHECKING:
    from bmsd.api.gauge import Gauge
    from bmsd.estimation.state import PackState
else:

    def __getattr__(name: str) -> object:
        # On first use, so that `bmsd --help` does not wait for numpy.
        if name not in __all__:
            raise AttributeError(f"module 'bmsd' has no attribute {name!r}")
        from bmsd.api import gauge

        return getattr(gauge, name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
