"""Stand-ins for the HiPPO classes of hippo-code, s4 and FiLM: their constructors, shapes, numbers and attributes."""

from hippo_torch.compat._invariant import FiLM_LegT, HiPPO, HiPPO_LegT
from hippo_torch.compat._matrices import transition
from hippo_torch.compat._scaled import HiPPO_LegS, HiPPOScale

__all__ = ["FiLM_LegT", "HiPPO", "HiPPOScale", "HiPPO_LegS", "HiPPO_LegT", "transition"]

# Pickles name a class by its module, and this is the one that will stay.
for _public in FiLM_LegT, HiPPO, HiPPOScale, HiPPO_LegS, HiPPO_LegT, transition:
    _public.__module__ = __name__
