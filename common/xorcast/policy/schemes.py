"""The caching schemes, as settings of one directory. All but `adaptive` are the paper's."""

from typing import NamedTuple

from xorcast.policy.eviction import AtRandom, Eviction, LeastRecent, Segmented


class Scheme(NamedTuple):
    eviction: type[Eviction]
    partial: bool  # keeps a share of many chunks and codes, or keeps fewer chunks whole
    shared: bool = True  # one list, learnt by overhearing, or a list and a link for each client
    foresight: bool = False  # is told the popular files, and places them outside the slots
    adaptive: bool = False  # gates its list, and chooses its share and own parts by itself


SCHEMES = {
    "coded-lrs": Scheme(LeastRecent, partial=True),
    "coded-random": Scheme(AtRandom, partial=True),
    "uncoded-lrs": Scheme(LeastRecent, partial=False),
    "lru": Scheme(LeastRecent, partial=False, shared=False),
    "offline": Scheme(LeastRecent, partial=True, foresight=True),
    "adaptive": Scheme(Segmented, partial=False, adaptive=True),
}
