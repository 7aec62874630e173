"""HiPPO-LegS memory for PyTorch: the whole history of a signal, online, as Legendre coefficients.

The names listed here are the public interface; every other module is private.
"""

from hippo_torch import compat, reference
from hippo_torch._common.exporting import stock_operations
from hippo_torch._legs.tables import legs_matrices, quadrature_weights
from hippo_torch._reconstruct.call import reconstruct
from hippo_torch._runtime.cache import set_table_budget, table_memory
from hippo_torch.functional import legs
from hippo_torch.nn._compile_ahead import compile_kernels
from hippo_torch.nn.attention import MixerAttention
from hippo_torch.nn.bidirectional import BidirectionalMixer
from hippo_torch.nn.block import LegSBlock
from hippo_torch.nn.cell import LegSCell
from hippo_torch.nn.memory import LegS
from hippo_torch.nn.mixer import LegSMixer
from hippo_torch.nn.mixer_state import LegSMixerState
from hippo_torch.nn.rnn import LegSRNN
from hippo_torch.nn.rnn_state import LegSRNNState
from hippo_torch.nn.window_state import WindowState
from hippo_torch.nn.windows import FouT, LagT, LegT
from hippo_torch.state import LegSState

__version__ = "0.4.0"

__all__ = [
    "BidirectionalMixer",
    "FouT",
    "LagT",
    "LegS",
    "LegSBlock",
    "LegSCell",
    "LegSMixer",
    "LegSMixerState",
    "LegSRNN",
    "LegSRNNState",
    "LegSState",
    "LegT",
    "MixerAttention",
    "WindowState",
    "compat",
    "compile_kernels",
    "legs",
    "legs_matrices",
    "quadrature_weights",
    "reconstruct",
    "reference",
    "set_table_budget",
    "stock_operations",
    "table_memory",
]
