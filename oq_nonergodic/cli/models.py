"""The models of `convert`, from its --model and --weights."""

from collections.abc import Sequence

from oq_nonergodic.cli.options import DEFAULT
from oq_nonergodic.errors import InputError, counted, listing


def models_by_region(
    models: Sequence[tuple[str, str]], weights: Sequence[float]
) -> dict[str, str | list[tuple[str, float]]]:
    """Return each region's model, or its models with their weights.

    ``models`` holds pairs of a region, in any letter case, and a model.
    """
    if weights and len(weights) != len(models):
        raise InputError(
            f"--weights has {counted(len(weights), 'number')} for {counted(len(models), 'model')}. "
            "Give one for each --model, in their order, with 1 for a region's only model."
        )
    spellings: dict[str, str] = {}
    pairs: dict[str, list[tuple[str, float]]] = {}
    for (region, model), weight in zip(models, weights or [1.0] * len(models), strict=True):
        spelling = spellings.setdefault(" ".join(region.lower().split()), region)
        pairs.setdefault(spelling, []).append((model, weight))
    if weights:
        return dict(pairs.items())
    for region, own in pairs.items():
        if len(names := dict(own)) > 1:
            raise InputError(
                f"--model is given more than once{'' if region == DEFAULT else f' for {region}'}: "
                f"{listing(names)}. To take them as alternatives, add --weights, with one weight "
                "for each --model."
            )
    return {region: own[0][0] for region, own in pairs.items()}
