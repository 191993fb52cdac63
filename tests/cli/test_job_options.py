"""What JAX is told on a cluster. Nothing here opens a socket or looks a name up."""

import os
import socket
from argparse import Namespace

import jax
import pytest

from aphynity_jax.cli.job_options import join_job
from aphynity_jax.errors import AphynityError, AphynityWarning

SRUN = {"SLURM_STEP_TASKS_PER_NODE": "1(x2),4", "SLURM_NODEID": "2", "SLURM_LOCALID": "1"}
ADDRESSES = {"debian": "127.0.1.1", "localhost": "127.0.0.1", "node": "192.0.2.1"}


@pytest.fixture
def told(monkeypatch):
    def resolve(name, port):
        if name not in ADDRESSES:
            raise socket.gaierror
        return [(None, None, None, "", (ADDRESSES[name], 0))]

    def join(host="127.0.0.1", **variables):
        given = {}
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", variables)
            patch.setattr(socket, "getaddrinfo", resolve)
            patch.setattr(jax.distributed, "initialize", lambda *_, **named: given.update(named))
            join_job(Namespace(coordinator=f"{host}:99", processes=6, process_id=0))
        return given

    return join


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, None),
        (SRUN, [1]),
        (SRUN | {"CUDA_VISIBLE_DEVICES": "4,5,6,7"}, [1]),
        (SRUN | {"SLURM_GPUS_ON_NODE": "8"}, [2, 3]),
        (SRUN | {"CUDA_VISIBLE_DEVICES": "5"}, [0]),
        (SRUN | {"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_GPUS_PER_TASK": "2"}, None),
        (SRUN | {"SLURM_NODEID": "1", "SLURM_LOCALID": "0", "SLURM_GPUS_ON_NODE": "4"}, None),
        (SRUN | {"JAX_LOCAL_DEVICE_IDS": "3"}, None),
        ({"OMPI_COMM_WORLD_LOCAL_RANK": "1", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, [1]),
    ],
)
def test_tasks_on_one_node_share_out_its_gpus(told, variables, expected):
    assert told(**variables)["local_device_ids"] == expected


def test_the_coordinator_listens_where_the_others_can_reach_it(told):
    for host in ("127.0.0.1", "[::1]", "localhost", "node"):
        assert told(host)["coordinator_bind_address"] == f"{host}:99"
    with pytest.warns(AphynityWarning, match="127.0.1.1.*JAX_COORDINATOR_BIND_ADDRESS"):
        assert told("debian")["coordinator_bind_address"] == "[::]:99"
    chosen = told("debian", JAX_COORDINATOR_BIND_ADDRESS="127.0.0.2:99")
    assert chosen["coordinator_bind_address"] == "127.0.0.2:99"
    with pytest.raises(AphynityError, match="no address"):
        told("nodee")
