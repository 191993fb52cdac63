"""The flags with which a command joins a job of several processes."""

import argparse

from aphynity_jax.errors import AphynityError


def add_job_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "several machines", "Start the same command in each process, with RUN on a shared disk."
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=int, metavar="N", help="how many there are")
    group.add_argument("--process-id", type=int, metavar="I", help="this one's, from 0 to N - 1")


def join_job(args: argparse.Namespace) -> None:
    """Wait for the other processes, if there are any. It must precede any use of a device."""
    given = (args.coordinator, args.processes, args.process_id)
    if all(one is None for one in given):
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
