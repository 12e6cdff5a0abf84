"""Complete one matrix in two processes, each of which holds only its own rows.

Run with no arguments, this starts both on the loopback address. On a cluster, the scheduler
starts them, and each calls `work` with the address of the first.
"""

import os
import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxlrn

PROCESSES = 2
ROWS, COLUMNS, RANK = 200, 120, 3


def own_rows(index):
    """This process's share of a matrix of low rank, and of the 40% of it that is known."""
    right = np.random.default_rng(0).normal(size=(RANK, COLUMNS))
    rng = np.random.default_rng(1 + index)
    truth = rng.normal(size=(ROWS // PROCESSES, RANK)) @ right
    return truth, rng.random(truth.shape) < 0.4


def work(address, index):
    jax.distributed.initialize(
        address,
        num_processes=PROCESSES,
        process_id=index,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    by_rows = jax.NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), jax.P("rows"))
    truth, known = own_rows(index)
    observed, mask, truth = (
        jax.make_array_from_process_local_data(by_rows, part)
        for part in (np.where(known, truth, 0), known, truth)
    )

    solution = jaxlrn.complete_matrix(observed, mask, r=RANK, max_rank=RANK, progress=True)

    error = jnp.linalg.norm(solution.x - truth) / jnp.linalg.norm(truth)
    held = sum(shard.data.shape[0] for shard in solution.x.addressable_shards)
    print(f"Process {index} holds {held} of {ROWS} rows. Error: {float(error):.1e}\n{solution}")
    jax.distributed.shutdown()


def main(seconds=300):
    """Start the processes, and end them if one fails or time runs out."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1", "no_grpc_proxy": "127.0.0.1"}
    workers = [
        subprocess.Popen([sys.executable, __file__, address, str(index)], env=os.environ | settings)
        for index in range(PROCESSES)
    ]
    deadline = time.monotonic() + seconds
    try:
        while (codes := [worker.poll() for worker in workers]) != [0] * PROCESSES:
            if any(codes):
                raise RuntimeError(f"A process failed. The exit codes are {codes}.")
            if time.monotonic() > deadline:
                raise TimeoutError(f"The processes did not finish in {seconds} seconds.")
            time.sleep(0.1)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


if __name__ == "__main__":
    if len(sys.argv) > 1:
        work(sys.argv[1], int(sys.argv[2]))
    else:
        main()
