"""A layer that is built on the meta device and sharded by FSDP2, in a group of one process."""

import socket

import pytest
import torch
import torch.distributed as dist
from oracles import randn

import sigbilinear as sb

LOOPBACK = next((name for _, name in socket.if_nameindex() if name in ("lo", "lo0")), None)
pytestmark = [
    pytest.mark.skipif(not (LOOPBACK and dist.is_available()), reason="needs gloo and an interface lo or lo0"),
    pytest.mark.filterwarnings("ignore:DTensor random operators", "ignore:FSDP2-wrapped module"),
]


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK)
        store = tmp_path_factory.mktemp("group") / "store"
        dist.init_process_group("gloo", init_method=store.as_uri(), rank=0, world_size=1)
    yield dist.init_device_mesh("cpu", (1,))
    dist.destroy_process_group()


@pytest.mark.parametrize(
    "options", [{}, {"feedback": False}, {"feedback": False, "bias": False}, {"gated": False}], ids=str
)
def test_it_is_initialised_and_runs_as_an_unsharded_one(mesh, options):
    from torch.distributed.fsdp import fully_shard

    sharded = sb.BilinearRNN(4, 16, device="meta", **options)
    fully_shard(sharded, mesh=mesh)
    sharded.to_empty(device="cpu")
    plain = sb.BilinearRNN(4, 16, **options)
    for module in sharded, plain:
        torch.manual_seed(0)
        module.reset_parameters()
    x = randn(5, 2, 4, dtype=torch.float32)
    torch.testing.assert_close(sharded(x), plain(x))
