"""Time one step of the SPE10 displacement, flow and transport, against MUMPS LU for both.

Both take the same step of the longitudinal case from the same state, with a warm active set and
with every kernel compiled. LU takes only that one step, so the speed-up is also given without the
set-up that it might keep over a run: the matrices' patterns and their symbolic analysis.

    python benchmarks/transport.py --permeability spe_perm.dat
"""

import argparse
import resource
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from firedrake import PETSc
from mpi4py import MPI

from firedarcy import DisplacementState, units

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))

from spe10_field import read_upper_ness, synthetic_channels  # noqa: E402
from spe10_reservoir import PAPER_BOXES, Reservoir  # noqa: E402

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
WITH_LU = {"method": "vinewtonrsls", "flow_parameters": LU, "transport_parameters": LU}
TIME_STEP, END_TIME = 0.25 * units.day, 15 * units.day
COMM = MPI.COMM_WORLD


def clock() -> np.ndarray:
    """Return the seconds so far: in all, in the flow, in the transport and in LU's set-up."""

    def logged(event: str) -> float:
        return PETSc.Log.Event(event).getPerfInfo()["time"]

    COMM.barrier()
    flow, transport = logged("firedarcy displacement flow"), logged("firedarcy transport step")
    set_up = logged("CreateSparsity") + logged("MatLUFactorSym")
    return np.array(COMM.bcast([time.perf_counter(), flow, transport, set_up]))


def timed(states: Iterator[DisplacementState]) -> tuple[DisplacementState, np.ndarray]:
    start = clock()
    state = next(states)
    return state, clock() - start


def peak_gigabytes() -> float:
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--permeability", type=Path, metavar="FILE", help="as in demos/spe10.py")
    add("--boxes", type=int, nargs=3, default=PAPER_BOXES, help="default: the paper's 26 52 13")
    add("--step", type=int, default=4, choices=range(2, 61), metavar="N", help="default: 4")
    options = parser.parse_args()
    PETSc.Options()["options_left"] = False  # or PETSc reports the options above as unused
    PETSc.Log.begin()
    path = options.permeability
    field = synthetic_channels() if path is None else read_upper_ness(path)

    for arguments in ({}, WITH_LU):  # compiles the kernels
        next(
            Reservoir(field, (4, 4, 2)).model("longitudinal", **arguments).run(TIME_STEP, END_TIME)
        )

    reservoir = Reservoir(field, tuple(options.boxes))
    states = reservoir.model("longitudinal").run(TIME_STEP, END_TIME)
    for _ in range(options.step - 1):
        before = next(states)
    default, seconds = timed(states)
    rows = [("firedarcy", default, seconds, peak_gigabytes())]
    del states

    model = reservoir.model("longitudinal", **WITH_LU)
    direct, seconds = timed(model.run(TIME_STEP, END_TIME, resume=before))
    rows.append(("MUMPS LU", direct, seconds, peak_gigabytes()))

    differences = default.concentration.dat.data_ro - direct.concentration.dat.data_ro
    difference = COMM.allreduce(np.abs(differences).max(initial=0), MPI.MAX)
    if difference > 1e-6:
        sys.exit(f"The two steps disagree: their concentrations differ by {difference:.1e}.")
    report = PETSc.Sys.Print
    report(
        f"Step {options.step} on {6 * np.prod(options.boxes):,} tetrahedra, "
        f"{'synthetic' if path is None else 'SPE10'} permeability, {COMM.size} process(es)\n\n"
        "| solver | step (s) | flow (s) | transport (s) | Newton steps | peak memory (GB) |\n"
        "| --- | --- | --- | --- | --- | --- |"
    )
    for name, state, seconds, memory in rows:
        times = " | ".join(f"{value:.2f}" for value in seconds[:3])
        report(f"| {name} | {times} | {state.flow.iterations} | {memory:.2f} |")
    (fast, *_), (slow, *_, set_up) = (seconds for _, _, seconds, _ in rows)
    report(
        f"\nSpeed-up: {slow / fast:.1f}, or {(slow - set_up) / fast:.1f} without LU's "
        f"{set_up:.2f} s of set-up.\nThe concentrations differ by at most {difference:.1e}."
    )


if __name__ == "__main__":
    main()
