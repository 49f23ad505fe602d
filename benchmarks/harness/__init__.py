"""Times mmstats beside its peers. A group of cases needs only the names below."""

from benchmarks.harness.case import Case, Data, Figure, Peer, shape, sized

__all__ = ["Case", "Data", "Figure", "Peer", "shape", "sized"]
