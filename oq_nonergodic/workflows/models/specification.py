"""The choices in fitting a model."""

from collections.abc import Collection
from dataclasses import dataclass

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.storage import model_path
from oq_nonergodic.io.files import PathLike, as_list
from oq_nonergodic.model.terms import SITE_REGION, SOURCE_REGION
from oq_nonergodic.python_terms import public
from oq_nonergodic.records.polygons.regions import polygons_file


@dataclass(frozen=True)
class Specification:
    """Which model `fit` and `validate` fit. docs/fitting.md lists each preset's terms.

    Parameters
    ----------
    preset : {"sung", "landwehr", "kotha", "paths"}
        The list of terms.
    without : str or collection of str
        Terms to leave out. That holds a coefficient at the backbone's value.
    free : str or collection of str
        Coefficients to fit that the preset holds.
    cell_size : float, optional
        The side of the cells, in degrees. By default 0.2.
    metric : {"km", "degrees"}, optional
        The unit of the correlation lengths. By default km.
    two_step : bool
        Fit the cells after the other terms, as Sung and Abrahamson do.
    hyperparameters : str or path, optional
        A model whose hyperparameters are held. It also supplies the defaults of ``metric``,
        ``cell_size`` and the polygons, and its terms if the preset is the same.
    source_regions, site_regions : str or path, optional
        The polygons of the "kotha" preset, as GeoJSON, a shapefile, which may be zipped, or a
        GeoPackage. "FILE:LAYER" chooses one of several layers.
    sigma_by_magnitude : bool
        Let tau and phi depend on magnitude, as they always do in the "paths" preset. So does a
        model of ``hyperparameters`` that has this.
    fade_constants : bool
        Let the terms without a position, such as the intercept, return to the backbone at
        magnitudes beyond those that the records support, as they always do in the "paths" preset.
        So does a model of ``hyperparameters`` that has this.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> regions = "demo_jobs/kotha/illustrative_regions.geojson"
    >>> kotha = nonergodic.Specification("kotha", source_regions=regions, site_regions=regions)
    >>> flatfile = "demo_jobs/kotha/synthetic_flatfile.csv"
    >>> model = nonergodic.fit(flatfile, "KothaEtAl2020", specification=kotha)
    >>> [term.name for term in model.structure.terms][-4:]
    ['source_region', 'anelastic_region', 'event', 'station']
    """

    preset: str = "sung"
    without: Collection[str] = ()
    free: Collection[str] = ()
    cell_size: float | None = None
    metric: str | None = None
    two_step: bool = False
    hyperparameters: PathLike | None = None
    source_regions: PathLike | None = None
    site_regions: PathLike | None = None
    sigma_by_magnitude: bool = False
    fade_constants: bool = False

    @public
    def __post_init__(self) -> None:
        if both := sorted(set(as_list(self.without)) & set(as_list(self.free))):
            raise InputError(
                f"--free fits {listing(both)}, which --without or --hold leaves out. Choose one."
            )

    @property
    def polygon_files(self) -> dict[str, PathLike]:
        """The files of polygons that it names, by the index that they regionalize."""
        files = {SOURCE_REGION: self.source_regions, SITE_REGION: self.site_regions}
        return {index: path for index, path in files.items() if path}

    @property
    def inputs(self) -> list[PathLike | None]:
        """The files that it names, which no output may replace."""
        held = self.hyperparameters and model_path(self.hyperparameters)
        return [held, *map(polygons_file, self.polygon_files.values())]
