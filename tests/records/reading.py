"""The small invented flatfiles of tests/faults, and reading variations of them."""

from pathlib import Path

import numpy as np
import pandas as pd

from oq_nonergodic import Reading
from oq_nonergodic.records.flatfile import FlatfileReader
from oq_nonergodic.residuals import recordings

FAULTS = Path(__file__).parents[1] / "faults"
G = 980.665
CLEAN = pd.read_csv(FAULTS / "clean.csv")
#: The same records as ESM publishes them.
ESM = pd.read_csv(FAULTS / "01_usable_esm.csv", sep=";").assign(U_hp=0.05, V_hp=0.05)
NGA = pd.read_csv(FAULTS / "01_usable_nga.csv")


def read_file(path, backbone="BooreEtAl2014", needs=(), **options):
    return recordings.residuals(FlatfileReader(path, Reading(**options)), backbone, needs)


def read(rows, folder, backbone="BooreEtAl2014", needs=(), **options):
    rows.to_csv(folder / "rows.csv", index=False)
    return read_file(folder / "rows.csv", backbone, needs, **options)


def lines(mask):
    """Return the lines, under one header, of some rows."""
    return list(np.flatnonzero(mask) + 2)


def dropped(found, text=""):
    entries = found.ledger.dropped()
    return sorted(set(entries.line[entries.reason.str.contains(text)]))


def warned(found, text):
    return any(text in warning for warning in found.ledger.warnings)
