"""What the report adds to a run."""

from pathlib import Path

import pandas as pd

from benchmarks.measure import cost, verdict

_FIRST_USE = "--param", "maximum_distance=20"
_ROUNDS = 3


def report_time(folder: Path, data: Path) -> None:
    """Wellington and Dunedin under 21 crustal backbones, at six IMTs: `run` over plain `oq run`."""
    job = data / "new_zealand_hazard" / "job.ini"
    cost(folder, "oq-nonergodic", "convert", job, "--model", "new_zealand", "-o", "job")
    running = "oq-nonergodic", "run", "job/job.ini", "-o"
    cost(folder, *running, "first", *_FIRST_USE)  # compiles the kernels, and is not counted
    commands = {
        "oq run": ("oq", "run", "job/job.ini"),
        "run": (*running, "whole"),
        "run --no-disaggregation": (*running, "short", "--no-disaggregation"),
    }
    # In turn, and several times: the report takes about as long as the machine's drift.
    seconds = pd.DataFrame(
        {name: cost(folder, *command).seconds for name, command in commands.items()}
        for _ in range(_ROUNDS)
    )
    print(f"Seconds:\n{seconds.round(1).to_string(index=False)}")
    motions, splits = (
        pd.read_csv(folder / "whole" / f"{x}.csv") for x in ("motions", "disaggregation")
    )
    print(f"Mean motions with a disaggregation: {sum(splits['curve'] == 'mean')} of {len(motions)}")
    ratios = seconds.drop(columns="oq run").div(seconds["oq run"], axis=0).median()
    for name, ratio in ratios.items():
        verdict(f"{name} over oq run, median", ratio, 1.25)
