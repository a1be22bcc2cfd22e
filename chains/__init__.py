"""Five classic models, each a short declaration on `mrp` plus its paper's formulas."""

from chains.cooper_murray import CooperMurray
from chains.enns_wignall import EnnsWignall
from chains.han import Han
from chains.leibowitz import Leibowitz
from chains.wu_chen import WuChen

__all__ = ["CooperMurray", "EnnsWignall", "Han", "Leibowitz", "WuChen"]
