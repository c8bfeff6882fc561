"""Write a filter's state as the second release pickled it, and the forecast that goes on from it.

git archive cd082a8 | tar -x -C FOLDER, then run this script with FOLDER as PYTHONPATH.
"""

from pathlib import Path

import torch

import sigbilinear as sb

torch.manual_seed(0)
system = sb.BilinearSystem(0.3 * torch.randn(2, 3, 3), torch.ones(1, 3), torch.ones(3)).double()
u, y = torch.randn(2, 12, 1, dtype=torch.float64)
state = system.forecast(u, y, 0.1, noise_std=0.5, state_cov=1.0, ahead=2, return_state=True)[2]
forecast = system.forecast(u, y, 0.1, state, noise_std=0.5, ahead=2)
torch.save(
    {"system": system, "state": state, "u": u, "y": y, "forecast": forecast}, Path(__file__).parent / "filter.pt"
)
