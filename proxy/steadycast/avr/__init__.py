"""Joseph and de Veciana, "Variability Aware Network Utility Maximization", as a library.

May import nothing else of the package. No I/O and no clock.

In each slot a *constraint* limits the *rewards* r that viewers may get. Each viewer's `Utility` values a
high mean reward and dislikes its variance over time.

- `optavr` allocates one slot, given each viewer's mean m and variance v so far.
- `AVR` is the online algorithm: `optavr` in every slot, with m and v kept up to date.
- `opt` is the best allocation with the future known, and `optstat` with its distribution known.

>>> from steadycast.avr import AVR, TimeShare
>>> slots = [TimeShare([6.0, 2.0]), TimeShare([2.0, 6.0])] * 500
>>> AVR(viewers=2).run(slots).shape
(1000, 2)
"""

from steadycast.avr.arrays import ProblemError
from steadycast.avr.constraints import Convex, TimeShare
from steadycast.avr.curves import PiecewiseLinear, Smooth
from steadycast.avr.offline import Optimum, objective, opt, optstat
from steadycast.avr.online import AVR
from steadycast.avr.slot import Allocation, optavr
from steadycast.avr.utility import Utility

__all__ = [
    "AVR",
    "Allocation",
    "Convex",
    "Optimum",
    "PiecewiseLinear",
    "ProblemError",
    "Smooth",
    "TimeShare",
    "Utility",
    "objective",
    "opt",
    "optavr",
    "optstat",
]
