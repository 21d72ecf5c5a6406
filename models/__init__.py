"""Benchmark plants, each with its nominal scenario."""

from .activated_sludge import wastewater
from .batch import batch_reactor
from .cascade import cascaded_tanks
from .case import Case
from .drifting import drifting_cstr
from .four_tanks import leaking_tanks, quadruple_tank
from .gas_phase import gas_phase_reactor
from .heater_board import tclab
from .jacketed import jacketed_cstr
from .one_sided import one_sided_linear
from .oscillator import van_der_pol
from .otto import williams_otto
from .phosphorus import phosphorus_furnace
from .polystyrene import hips_reactor
from .rao import rao_example
from .recycle import two_cstrs
from .separator import cstrs_with_separator
from .smelter import arc_furnace
from .styrene import styrene_reactor
from .third_order import third_order_example
from .tubular import tubular_reactor
from .vusse import van_de_vusse
from .yeast import yeast_fedbatch

__all__ = [
    "Case",
    "arc_furnace",
    "batch_reactor",
    "cascaded_tanks",
    "cstrs_with_separator",
    "drifting_cstr",
    "gas_phase_reactor",
    "hips_reactor",
    "jacketed_cstr",
    "leaking_tanks",
    "one_sided_linear",
    "phosphorus_furnace",
    "quadruple_tank",
    "rao_example",
    "styrene_reactor",
    "tclab",
    "third_order_example",
    "tubular_reactor",
    "two_cstrs",
    "van_de_vusse",
    "van_der_pol",
    "wastewater",
    "williams_otto",
    "yeast_fedbatch",
]
