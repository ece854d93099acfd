"""OCV curves of the chemistries for which there are no records, from published electrode potentials."""

import numpy as np

from bmsd.arrays import Floats

LTO_V = 1.55


def graphite_v(soc: Floats) -> Floats:
    """Kim et al. 2011, J. Electrochem. Soc. 158, A955."""
    filling = 0.02 + 0.75 * soc
    heights_v = np.array([0.0351, 0.0045, 0.035, 0.0147, 0.102, 0.022, 0.011, -0.0155])
    centres = [0.286, 0.9, 0.99, 0.5, 0.194, 0.98, 0.124, 0.105]
    widths = [0.083, 0.119, 0.05, 0.034, 0.142, 0.0164, 0.0226, 0.029]
    stages_v: Floats = np.tanh((filling[:, None] - centres) / widths) @ heights_v
    return 0.124 + 1.5 * np.exp(-70 * filling) - stages_v


def nca_v(filling: Floats) -> Floats:
    """Kim et al. 2011."""
    terms = [1.638, -2.222, 15.056, -23.488, 81.246, -344.566, 621.3475, -554.774, 264.427, -66.3691, 11.8058]
    sloping_v: Floats = np.vander(filling, len(terms)) @ np.array(terms)
    return sloping_v - 0.61386 * np.exp(5.8201 * filling**136.4)


def lmo_v(filling: Floats) -> Floats:
    """Doyle et al. 1996, J. Electrochem. Soc. 143, 1890."""
    potential_v: Floats = (
        4.19829
        + 0.0565661 * np.tanh(8.60942 - 14.5546 * filling)
        - 0.0275479 * ((0.998432 - filling) ** -0.492465 - 1.90111)
        - 0.157123 * np.exp(-0.04738 * filling**8)
        + 0.810239 * np.exp(-40 * (filling - 0.133875))
    )
    return potential_v


def nca_ocv_v(soc: Floats) -> Floats:
    """The fillings are chosen so that the cell rests at about 2.7 V empty and 4.18 V full."""
    return nca_v(0.97 + (0.35 - 0.97) * soc) - graphite_v(soc)


def lmo_ocv_v(soc: Floats) -> Floats:
    return lmo_v(0.97 + (0.19 - 0.97) * soc) - graphite_v(soc)


def lto_ocv_v(soc: Floats, nmc_ocv_v: Floats) -> Floats:
    """An NMC cell with its graphite, in round figures, swapped for titanate, which is flat."""
    return nmc_ocv_v + np.interp(soc, [0, 0.2, 0.5, 1], [0.2, 0.13, 0.11, 0.085]) - LTO_V
