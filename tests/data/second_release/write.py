"""Write the files beside this one, with the second release:

git archive cd082a8 | tar -x -C FOLDER, then run this script with FOLDER as PYTHONPATH.
"""

from pathlib import Path

import torch

import sigbilinear as sb

HERE = Path(__file__).parent

torch.manual_seed(0)
u = torch.randn(8, 6, 2, dtype=torch.float64)
y = (0.1 * u[..., :1].cumsum(1)).exp()
model = sb.SignatureModel(2, 1, 2, poles=[-1.0]).double().fit(u, y, 0.1, progress=False)
balancing, state = sb.balance(model, data=(u, 0.1)), torch.randn(model.order, dtype=torch.float64)
torch.save(balancing, HERE / "balancing.pt")
with torch.no_grad():
    outputs = balancing.truncate(3)(u, 0.1, balancing.project(state, 3))
torch.save({"u": u, "state": state, "outputs": outputs}, HERE / "expected.pt")
