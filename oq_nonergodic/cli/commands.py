"""What each command does with its options, and what it prints."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import oq_nonergodic as api  # it loads each name on first use, which keeps --help quick
from oq_nonergodic.cli.models import models_by_region
from oq_nonergodic.cli.options import DEFAULT
from oq_nonergodic.errors import InputError, listing

_MOST_ROWS = 60
_MOTION_COLUMNS = {
    "case": "case",
    "site": "site",
    "imt": "IMT",
    "unit": "unit",
    "return_period": "years",
    "ergodic": "ergodic",
    "mean": "mean",
    "fractile_5": "5%",
    "fractile_50": "50%",
    "fractile_95": "95%",
    "mean_over_ergodic": "mean/ergodic",
}


def _print_facts(facts: Mapping[str, str]) -> None:
    width = max(map(len, facts)) + 2
    for heading, text in facts.items():
        print(f"{heading:<{width}}" + text.replace("\n", "\n" + " " * width))


def _print_frame(frame: Any) -> None:
    print(frame.to_string(index=False, float_format=lambda x: f"{x:.3g}", na_rep="n/a"))


def _print_motions(motions: Any) -> None:
    if motions is None or len(motions) > _MOST_ROWS:
        return
    if "case" in motions and motions.groupby("case")["site"].nunique().max() == 1:
        motions = motions.drop(columns="site")
    motions = motions.assign(return_period=motions["return_period"].round().astype(int))
    shown = [name for name in _MOTION_COLUMNS if name in motions]
    _print_frame(motions[shown].rename(columns=_MOTION_COLUMNS))


def _print_report(folder: str | Path) -> None:
    print("Report:", Path(folder, "report.html"))


def _reading(options: Namespace, with_imts: bool = True) -> "api.Reading":
    try:
        defaults = {name: float(value) for name, value in options.set}
    except ValueError as error:
        raise InputError(f"--set takes numbers: {error}.") from None
    rows = {
        "columns": dict(options.column),
        "defaults": defaults,
        "where": options.where,
        "sheet": options.sheet,
        "point_source_up_to": options.point_source_up_to,
    }
    if not hasattr(options, "unit"):  # a command that reads no motions
        return api.Reading(**rows)
    return api.Reading(
        **rows,
        imts=options.imt if with_imts else (),
        unit=options.unit,
        residuals=options.residuals,
        periods=options.period_columns,
        repeats=options.repeats,
        allow_offset=options.allow_offset,
        component=options.component,
        usable_factor=options.usable_factor,
        keep_outliers=options.keep_outliers,
    )


def _given_fields(kind: Any, options: Namespace) -> dict[str, Any]:
    """Return the options on the command line that have the names of a dataclass's fields."""
    names = [field.name for field in fields(kind) if field.name in options.given]
    return {name: getattr(options, name) for name in names}


def _table_options(options: Namespace) -> "api.TableOptions":
    given = _given_fields(api.TableOptions, options)
    return api.TableOptions(**given, explicit=list(given))


def _specification(options: Namespace) -> "api.Specification":
    return api.Specification(**_given_fields(api.Specification, options))


def _periods(options: Namespace) -> dict[str, Any]:
    return {"return_periods": options.return_periods} if options.return_periods else {}


def demo(options: Namespace) -> None:
    motions = api.demo(options.folder, options.example)
    print("Motions at 1e-4 per year, from illustrative sources:")
    _print_motions(motions)
    for path in sorted(Path(options.folder).glob("*/report.html")):
        _print_report(path.parent)


def tables(options: Namespace) -> None:
    table_options = _table_options(options)
    table = api.build_tables(
        options.model,
        options.site or options.sites,
        options.imt,
        options.output,
        table_options,
        backbone=options.backbone,
        shape=options.spectral_shape,
        psa_residuals=options.psa_residuals,
        reading=_reading(options, with_imts=False),
    )
    print(
        f"Wrote {options.output}: sites {len(table.sites)}, IMTs {len(table.imts)}, "
        f"realizations {table.realizations}"
    )
    taken = table.origin.stations if table_options.samples_site_term else {}
    for site, station in list(taken.items())[:_MOST_ROWS]:
        position, vs30 = table.sites.name(site), table.sites.vs30[site]
        print(f"The site {position}, Vs30 {vs30:g} m/s, has the terms of the station {station}.")


def _convert_job(options: Namespace) -> Path:
    if not (options.job and options.model):
        raise InputError("Give a job and its --model, or the --study of an earlier conversion.")
    return api.convert(
        options.job,
        models_by_region(options.model, options.weights),
        options.output,
        _table_options(options),
        regions=options.trt,
        shape=options.spectral_shape,
        marginal=options.marginal,
        keep_settings=options.keep_settings,
        overrides=dict(options.param),
    )


def _convert_study(options: Namespace) -> Path:
    if options.job:
        raise InputError(f"A study has its own copy of the job. Drop {options.job}, or --study.")
    if others := sorted(options.given - {"job", "study", "model", "output", "verbose"}):
        flags = ("--station" if name == "stations" else f"--{name}" for name in others)
        raise InputError(
            f"With --study, the options are those in {options.study}. Edit them there, and drop "
            f"{listing(flag.replace('_', '-') for flag in flags)}."
        )
    if named := [region for region, _ in options.model or () if region != DEFAULT]:
        raise InputError(
            f"With --study, --model only says where a model's file has moved. Drop {named[0]}=."
        )
    moved = dict.fromkeys(model for _, model in options.model or ())
    return api.convert_study(options.study, options.output, list(moved))


def convert(options: Namespace) -> None:
    from oq_nonergodic.workflows.converting import changes_of

    job = _convert_study(options) if options.study else _convert_job(options)
    print(*changes_of(job), sep="\n")
    print(f"Wrote {job}. Run it with `oq run`, or with `oq-nonergodic run` for a report.")


def logic_tree(options: Namespace) -> None:
    path = api.logic_tree(
        options.tables,
        options.output,
        regions=options.trt,
        marginal=options.marginal,
        weights=options.weights or None,
        mixture=options.mixture,
    )
    print("Wrote", path)


def _overrides(options: Namespace) -> dict[str, str]:
    """Return the parameters that `run` replaces, with the parent calculation among them."""
    overrides, parent = dict(options.param), "hazard_calculation_id"
    if options.hc is None:
        return overrides
    if options.hc == 0:
        raise InputError("--hc 0 names no calculation. Give the parent's number, or drop it.")
    if any(name.lower() == parent and value != str(options.hc) for name, value in options.param):
        raise InputError(f"--hc and --param {parent} name different parents. Give one of them.")
    return overrides | {parent: str(options.hc)}


def run(options: Namespace) -> None:
    motions = api.run(
        options.job,
        options.output,
        fast=not options.no_fast,
        overrides=_overrides(options),
        with_report=not options.no_report,
        disaggregation=not options.no_disaggregation,
        quiet=True,  # the engine's log comes through ours, which --verbose shows
        **_periods(options),
    )
    _print_motions(motions)
    if motions is not None:
        _print_report(options.output)
    print("The engine's exports and the log are in", options.output)


def report(options: Namespace) -> None:
    motions = api.write_report(
        options.calculations,
        options.output,
        weights=options.weights or None,
        ergodic=not options.no_ergodic,
        disaggregation=not options.no_disaggregation,
        **_periods(options),
    )
    _print_motions(motions)
    _print_report(options.output)


def info(options: Namespace) -> None:
    _print_facts(api.info(options.file, every_constant=options.every_constant))


def import_haz45(options: Namespace) -> None:
    api.import_haz45(
        options.files,
        options.magnitudes,
        options.imt,
        options.backbone,
        options.sigma,
        options.output,
        vs30=options.vs30,
        shift=options.shift,
        by_position=options.by_position,
        lookup=options.lookup,
    )
    print("Wrote", options.output)


def export_haz45(options: Namespace) -> None:
    from oq_nonergodic.tables.text.description import describe_table

    table = api.read_table(options.table)
    paths = api.export_haz45(
        table, options.output, options.imt, options.site_index, options.magnitudes
    )
    print("Wrote", *paths)
    print("Give the run file these magnitudes, and this backbone and sigma:")
    facts = describe_table(table)
    facts = {name: facts[name] for name in facts if name.startswith("Backbone")}
    imt = table.find(options.imt or table.imts[0])
    facts["Sigma (ln units)"] = (
        f"{table.sigma.as_text(imt, options.site_index or 0)}\n"
        "as M:tau:phi or M:total, linear between those magnitudes and constant beyond"
    )
    _print_facts(facts)


def verify(options: Namespace) -> int:
    found = api.verify(
        options.output, options.calculation, options.haz45, options.tolerance, options.least_rate
    )
    _print_frame(found)
    failed = int((~found["passed"]).sum())
    print(
        f"{failed} of {len(found)} curves are past the tolerance. Figure: "
        f"{Path(options.output, 'misfits.png')}"
    )
    return int(failed > 0)


def check(options: Namespace) -> int:
    from oq_nonergodic.cli.check_summary import summary

    record = api.check()
    print(summary(record))
    return int(not record.passed)


def _print_fitted(model: "api.Model", options: Namespace, with_page: bool = False) -> None:
    from oq_nonergodic.cli.fit_summary import MOST_IN_FULL, summary
    from oq_nonergodic.fitted.support import support_sentence
    from oq_nonergodic.workflows.destinations import PAGE, beside

    in_full = options.verbose or len(model.fits) <= MOST_IN_FULL
    _print_facts(summary(model, in_full))
    print("Wrote", options.output)
    if not in_full:
        print("For every estimate: oq-nonergodic info --every-constant", options.output)
    if with_page:
        print("Look at the records and the fit in", beside(options.output, PAGE))
    print(support_sentence(model))


def fit(options: Namespace) -> None:
    model = api.fit(
        options.flatfile,
        options.backbone,
        options.output,
        _specification(options),
        _reading(options),
        with_page=not options.no_page,
    )
    _print_fitted(model, options, with_page=not options.no_page)


def update(options: Namespace) -> None:
    changes = api.update(options.model, options.flatfile, options.output, _reading(options))
    print(
        "What moved, and the sd before and after, where the new records are (ln units; cells "
        "per 100 km):"
    )
    _print_frame(changes)
    print("Wrote", options.output)


def refit(options: Namespace) -> None:
    _print_fitted(api.refit(options.model, options.output), options)


def predict(options: Namespace) -> None:
    rows = api.predict(
        options.model, options.flatfile, options.imt, options.output, _reading(options)
    )
    print(f"Wrote {options.output}: {rows['adjustment'].count()} of {len(rows)} rows predicted")


def validate(options: Namespace) -> None:
    from oq_nonergodic.cli.validation_summary import summary
    from oq_nonergodic.workflows.models.held_out import refuse_contradictions

    # These count even at their default values, which `validate` cannot tell from none.
    refuse_contradictions(
        options.given & {"folds", "preset", "train_up_to", "test_from", "after", "model"}
    )
    folder = Path(options.output)
    api.validate(
        options.flatfile,
        options.backbone,
        folder,
        _specification(options),
        _reading(options),
        by=options.by,
        folds=options.folds,
        splits=options.splits,
        seed=options.seed,
        with_page=not options.no_page,
        compare=options.compare,
        train_up_to=options.train_up_to,
        test_from=options.test_from,
        after=options.after,
        model=options.model,
    )
    print(summary(api.read_validation(folder)))
    print("Wrote the scores, errors and residual plots to", options.output)
    if not options.no_page:
        print("Look at them in", folder / "validation.html")


def rebuild(options: Namespace) -> None:
    api.rebuild(options.name, options.flatfile, options.output)
    print("Wrote", options.output)
