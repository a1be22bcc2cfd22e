"""A loop of terminals served one character at a time.

R. M. Wu and Y.-B. Chen, "Analysis of a Loop Transmission System with Round-Robin Scheduling of
Services", IBM Journal of Research and Development (1975).
"""

from chains.wu_chen.model import WuChen

__all__ = ["WuChen"]
