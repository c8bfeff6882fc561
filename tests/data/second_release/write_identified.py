"""Write the identified system beside this file, as `write.py` says, in each form that users store."""

from pathlib import Path

import torch

import sigbilinear as sb

HERE = Path(__file__).parent

torch.manual_seed(0)
u = torch.randn(600, 1, dtype=torch.float64)
y = torch.zeros_like(u)
for k in range(1, len(u)):
    y[k] = 0.8 * y[k - 1] + torch.tanh(u[k])
y += 0.02 * torch.randn_like(y)
model = sb.identify(u, y, 0.5, max_order=3, effort=2, feedback=True, progress=False)
sb.save(model, HERE / "identified.safetensors")
torch.save(model, HERE / "identified.pt")
u, y = u[:60].clone(), y[:60].clone()
with torch.no_grad():
    outputs = model(u, 0.5, model.infer_state(u[:20], y[:20], 0.5))
results = {"outputs": outputs, "forecast": model.forecast(u, y, 0.5), "plan": model.forecast(u, None, 0.5)}
torch.save({"u": u, "y": y, "state_dict": model.state_dict(), **results}, HERE / "identified_expected.pt")
