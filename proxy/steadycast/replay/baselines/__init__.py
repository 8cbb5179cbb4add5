"""Client-side algorithms from their papers, one a file.

May import `replay`'s own values, and what `replay` may.
"""

from functools import partial

from steadycast.replay.baselines.bba import BufferBased
from steadycast.replay.baselines.bola import Bola
from steadycast.replay.baselines.dynamic import Dynamic
from steadycast.replay.baselines.mpc import RobustMpc
from steadycast.replay.baselines.throughput import Throughput
from steadycast.replay.policy import PolicyFactory

BASELINES: dict[str, PolicyFactory] = {
    "throughput": Throughput,
    "bba": BufferBased,
    "bola": Bola,
    "dynamic": Dynamic,
    "robustmpc": RobustMpc,
    "robustmpc-vmaf": partial(RobustMpc, vmaf=True),
}
