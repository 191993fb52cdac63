"""How a command comes by its devices: those of a CPU, or those of several processes."""

import argparse
import os
from contextlib import suppress

from aphynity_jax.errors import AphynityError


def add_job_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "several machines", "Start the same command in each process, with RUN on a shared disk."
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=int, metavar="N", help="how many there are")
    group.add_argument("--process-id", type=int, metavar="I", help="this one's, from 0 to N - 1")


def divide_cpu(devices: int | None) -> None:
    """Let JAX count the CPU as several devices, up to one a core, unless it was told a number."""
    if devices is None or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    import jax

    if 1 < devices <= (os.cpu_count() or 1) and jax.config.values["jax_num_cpu_devices"] < 0:
        # Once JAX has started, its count stands, and the fit says if that is too few.
        with suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", devices)


def join_job(args: argparse.Namespace) -> None:
    """Wait for the other processes, if there are any. It must precede any use of a device."""
    given = (args.coordinator, args.processes, args.process_id)
    if all(one is None for one in given):
        divide_cpu(args.devices)
        return
    if any(one is None for one in given):
        raise AphynityError("--coordinator, --processes and --process-id go together. Give all.")
    host, _, port = args.coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise AphynityError(f"--coordinator must be HOST:PORT, not {args.coordinator!r}.")
    if not 0 <= args.process_id < args.processes:
        raise AphynityError(
            f"--process-id must be from 0 to one less than --processes ({args.processes}), not "
            f"{args.process_id}."
        )
    import jax

    # Left to itself, JAX would look for a cluster, and listen on every interface.
    jax.distributed.initialize(
        *given, cluster_detection_method="deactivate", coordinator_bind_address=args.coordinator
    )
