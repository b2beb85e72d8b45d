"""All that is asked of one table. `build_tables` and `convert` both fill it in."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from oq_nonergodic.building.request.options import TableOptions
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.tables.sites import Sites

#: A model, its file, or its name.
GivenModel = PathLike | Model
#: Rows of (lon, lat, vs30), or their file. None puts a site on each station that the options name.
GivenSites = Sites | PathLike | Sequence[Sequence[float]] | np.ndarray | None


@dataclass(frozen=True)
class JobNeeds:
    """What a job that is being converted needs of its table.

    Attributes
    ----------
    max_distance : float
        The largest ``maximum_distance`` of the regions that have a fitted model, in km.
    backbones : sequence of str
        The GSIMs of all the branches that will read the table, as written in a logic tree.
    attenuation_zones : callable
        Reads the ``lon`` and ``lat`` of the site model's points, with any parameters there that
        select a backbone's attenuation, such as ``region``. It gives None if there are none.
    regions, not_crustal : sequence of str
        The tectonic regions of those branches, and which of them are not shallow crustal.
    levels : mapping of str to sequence of float
        The job's intensity levels, by IMT.
    amplification_codes : sequence of str, or None
        Each site's ``ampcode``, if the site terms are the engine's amplification functions.
    shares_site_terms : bool
        Whether other tables of the job must take the same draws of the user's site terms.
    gives_curves : bool
        Whether the job integrates hazard curves, instead of simulating ground motions.
    check_nonlinear_terms : callable
        Refuses the named file of terms that depend on the level of shaking, if the job needs more
        than hazard curves.
    tectonic_class : str
        The class that those regions take of a model that has several.
    """

    max_distance: float
    backbones: Sequence[str]
    attenuation_zones: Callable[[], pd.DataFrame | None]
    regions: Sequence[str] = ("*",)
    not_crustal: Sequence[str] = ()
    levels: Mapping[str, Sequence[float]] = field(default_factory=dict)
    amplification_codes: Sequence[str] | None = None
    shares_site_terms: bool = False
    gives_curves: bool = False
    check_nonlinear_terms: Callable[[str], None] = lambda name: None
    tectonic_class: str = ""


@dataclass(frozen=True)
class TableRequest:
    """The arguments of `build_tables` as they were given, with no file read and no default chosen.

    ``job`` is None unless `convert` asks. `workflows.planning` resolves a request into a `Plan`.
    """

    model: GivenModel
    sites: GivenSites
    imts: Sequence[str]
    options: TableOptions
    backbone: str | None = None
    shape: str | None = None
    psa_residuals: PathLike | None = None
    reading: Reading | None = None
    job: JobNeeds | None = None
