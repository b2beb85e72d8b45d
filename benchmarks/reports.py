"""What the report adds to a run."""

from pathlib import Path

import pandas as pd

from benchmarks.measure import cost, verdict

_FIRST_USE = "--param", "maximum_distance=20"


def report_time(folder: Path, data: Path) -> None:
    """Wellington and Dunedin under 21 crustal backbones, at six IMTs: `run` over plain `oq run`."""
    job = data / "new_zealand_hazard" / "job.ini"
    cost(folder, "oq-nonergodic", "convert", job, "--model", "new_zealand", "-o", "job")
    running = "oq-nonergodic", "run", "job/job.ini", "-o"
    cost(folder, *running, "first", *_FIRST_USE)  # compiles the kernels, and is not counted
    plain = cost(folder, "oq", "run", "job/job.ini")
    whole = cost(folder, *running, "whole")
    short = cost(folder, *running, "short", "--no-disaggregation")
    print(f"oq run: {plain}\nrun: {whole}\nrun --no-disaggregation: {short}")
    motions, splits = (
        pd.read_csv(folder / "whole" / f"{x}.csv") for x in ("motions", "disaggregation")
    )
    print(f"Mean motions with a disaggregation: {sum(splits['curve'] == 'mean')} of {len(motions)}")
    verdict("run over oq run", whole.seconds / plain.seconds, 1.25)
    verdict("the same without the disaggregation", short.seconds / plain.seconds, 1.25)
