"""Simulate, differentiate and calibrate p-tempered α-stable Ornstein-Uhlenbeck processes."""

from jtsou._laws.gga import DGGa, GGa
from jtsou._laws.ggsm import GGSM
from jtsou._laws.ibgm import IBGM
from jtsou._laws.iga import IGa
from jtsou._laws.table import QuantileTable
from jtsou._laws.tempered_stable import TemperedStable, bilateral_rdts, rdts
from jtsou._processes.models import OUTS, TSOU
from jtsou._processes.sampler import PathSampler, tabulate
from jtsou._processes.simulate import simulate

__all__ = [
    "GGSM",
    "IBGM",
    "OUTS",
    "TSOU",
    "DGGa",
    "GGa",
    "IGa",
    "PathSampler",
    "QuantileTable",
    "TemperedStable",
    "bilateral_rdts",
    "rdts",
    "simulate",
    "tabulate",
]
