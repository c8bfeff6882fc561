"""Write layers/ beside this file, with the second release:

git archive cd082a8 | tar -x -C FOLDER, then run this script with FOLDER and tests/support as PYTHONPATH.
"""

from pathlib import Path

import torch
from released_layers import CALLS, Network, fit

import sigbilinear as sb

FOLDER = Path(__file__).parent / "layers"
FOLDER.mkdir(exist_ok=True)

torch.manual_seed(0)
x, dt = torch.randn(6, 2, 3, dtype=torch.float64), 2 * torch.rand(6, 2, dtype=torch.float64)
layers = {name: sb.BilinearRNN(3, **options).double() for name, options in CALLS.items()}
with torch.no_grad():
    for layer in layers.values():
        for parameter in layer.parameters():
            parameter += 0.2 * torch.randn_like(parameter)
    layers["stiff"].blocks[0].log_damping[0, 0] = 3.5
    layers["stiff"].blocks[0].skew[1] *= 1000
    outputs = {name: layer(x, dt=dt) for name, layer in layers.items()}
for name, layer in layers.items():
    sb.save(layer, FOLDER / f"{name}.safetensors")
torch.save(layers, FOLDER / "pickles.pt")
torch.save({name: layer.state_dict() for name, layer in layers.items()}, FOLDER / "state_dicts.pt")
program = torch.export.export(layers["stiff"], (x,), {"dt": dt})
for node in program.graph.nodes:
    node.meta.pop("stack_trace", None)  # which holds this machine's paths
torch.export.save(program, FOLDER / "stiff.pt2")

fit(Network(), x, epochs=3).save_checkpoint(FOLDER / "midway.ckpt")
resumed = Network()
fit(resumed, x, epochs=6, checkpoint=FOLDER / "midway.ckpt")
torch.save({"x": x, "dt": dt, "outputs": outputs, "resumed": resumed(x).detach()}, FOLDER / "expected.pt")
