"""Tracing and delaying a solve without changing its arithmetic: `Solver(..., instruments=Instruments(...))`."""

from pbicgsafe.control.pipelining import LATENCY, Network
from pbicgsafe.instruments.delaying import DelayedReduction
from pbicgsafe.instruments.stepping import Steps
from pbicgsafe.instruments.tracing import Event, TimedReduction, Trace, stored_bytes, windows
from pbicgsafe.solver import Instruments

__all__ = [
    "LATENCY",
    "DelayedReduction",
    "Event",
    "Instruments",
    "Network",
    "Steps",
    "TimedReduction",
    "Trace",
    "stored_bytes",
    "windows",
]
