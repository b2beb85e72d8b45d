"""Applying the patches that match the engine, and refusing the work that needs any other.

Nothing here raises an error unless a caller asks for a feature, so a job without our branches runs
whatever has changed in the engine.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from oq_nonergodic.engine import replacing
from oq_nonergodic.engine.patches import catalogue, inspection
from oq_nonergodic.engine.patches.entries import VERIFIED, Feature, Kind, Loss, Patch
from oq_nonergodic.errors import InputError
from oq_nonergodic.notices import Notice

#: The patches that match the engine, and those of them that are in place.
_matching: set[Patch] = set()
_applied: set[Patch] = set()
#: What went wrong in each `recognizer`, if its latest call failed.
_unrecognized: dict[Callable[..., Any], str] = {}


def refusal(problem: str, remedy: str = "") -> InputError:
    """Return the error for a job that this engine cannot be trusted with."""
    version, (*earlier, latest) = inspection.engine_version(), VERIFIED
    engine = f"{'this copy of ' if inspection.is_verified() else ''}engine {version}"
    advice = f"{remedy}, or use" if remedy else "Use"
    return InputError(
        f"oq-nonergodic cannot do this with {engine}: {problem}. {advice} engine "
        f"{', '.join(earlier)} or {latest}, as released. `oq-nonergodic check` lists every "
        "difference."
    )


def patch_fault(patch: Patch) -> str | None:
    """Say why a patch cannot be used, if it cannot. This imports its module and our part of it."""
    if patch in _matching:
        return None
    try:
        if difference := inspection.difference(patch):
            return difference
        if patch.by and inspection.observation(patch) is not None:
            inspection.our_part(patch)
    except Exception as error:  # importing a module may raise anything
        return f"the patch of {patch.target} could not be loaded ({error!r})"
    _matching.add(patch)
    return None


def _wrapped(stock: Callable[..., Any], wrapper: Callable[..., Any]) -> Callable[..., Any]:
    """Return a stand-in for ``stock``. However it is called, the wrapper gets all by position."""
    signature = inspect.signature(stock)
    count = len(signature.parameters)

    @functools.wraps(stock)
    def patched(*arguments: Any, **keywords: Any) -> Any:
        if keywords or len(arguments) < count:
            bound = signature.bind(*arguments, **keywords)
            bound.apply_defaults()
            arguments, keywords = bound.args, bound.kwargs
        return wrapper(stock, *arguments, **keywords)

    return patched


def _apply(patch: Patch) -> None:
    """Put in place a patch that matches. Most kinds need nothing until they are used."""
    if patch in _applied or patch.kind not in (Kind.WRAPPED, Kind.EXTENDED):
        return
    _applied.add(patch)
    if inspection.observation(patch) is None:
        return
    owner, name, ours = inspection.holder(patch), patch.names[-1], inspection.our_part(patch)
    stock = inspect.getattr_static(owner, name)
    if patch.kind is Kind.EXTENDED:
        ours(stock)
    elif isinstance(stock, classmethod | staticmethod):
        setattr(owner, name, type(stock)(_wrapped(stock.__func__, ours)))
    else:
        setattr(owner, name, _wrapped(stock, ours))


def _turn_on(patches: Iterable[Patch]) -> str | None:
    """Apply some patches if all of them match, or else say what is wrong with the first."""
    patches = list(patches)
    if found := next(filter(None, map(patch_fault, patches)), None):
        return found
    for patch in patches:
        try:
            _apply(patch)
        except Exception as error:
            _applied.discard(patch)
            return f"the patch of {patch.target} could not be applied ({error!r})"
    return None


def _imported(feature: Feature) -> list[Patch]:
    """Return those of a feature's patches that can be judged without importing a module."""
    return [patch for patch in feature.patches if not inspection.awaits_import(patch)]


def is_offered(feature: Feature) -> bool:
    """Tell whether a feature is meant for this release of the engine."""
    return inspection.is_at_least(feature.since)


def fault(feature: Feature) -> str | None:
    """Turn a feature on, or say what keeps it off. This imports the modules that it patches."""
    return _turn_on(feature.patches) if is_offered(feature) else None


def is_on(feature: Feature) -> bool:
    """Turn a feature on if this engine allows it, and tell whether it does."""
    return is_offered(feature) and not fault(feature)


def _refuse(feature: Feature, found: str | None) -> None:
    if found:
        raise refusal(f"{found}. As a result, {feature.without}")


def require(*features: Feature) -> None:
    """Turn some features on, or refuse the work that needs them."""
    for feature in features:
        _refuse(feature, fault(feature))


def losses(*features: Feature) -> list[Notice]:
    """Return a notice for each of some features that is off, although it is meant to be on."""
    return [
        Notice(
            "patch-off",
            f"In engine {inspection.engine_version()}, {found}. As a result, {feature.without}. "
            "The numbers are not affected.",
        )
        for feature in features
        if (found := fault(feature))
    ]


def on_import() -> None:
    """Apply the early patches, which must precede the first of our branches and the first job."""
    for feature in catalogue.FEATURES:
        for patch in feature.patches:
            if patch.early and patch.module in sys.modules:
                _turn_on([patch])


def on_use() -> None:
    """Apply the patches of those modules of the engine that have been imported."""
    _faults_among_imported(len(sys.modules))


@functools.lru_cache(maxsize=1)
def _faults_among_imported(_module_count: int) -> dict[Feature, str | None]:
    on_import()
    features = [one for one in catalogue.FEATURES if not one.on_demand and is_offered(one)]
    return {feature: _turn_on(_imported(feature)) for feature in features}


def require_for_branch(*features: Feature) -> None:
    """Refuse to build or evaluate one of our branches unless jobs are checked and it would work.

    A job is normally refused when it starts. This refuses it where that patch is the missing one,
    and a job that inherits its branches too, since it builds them as it reads its parent.
    """
    faults = _faults_among_imported(len(sys.modules))
    for feature in (catalogue.BRANCHES, catalogue.JOB_CHECK, *features):
        _refuse(feature, faults[feature])
    for problem in _unrecognized.values():
        _refuse(catalogue.JOB_CHECK, problem)


def recognizer(test: Callable[..., Any]) -> Callable[..., bool]:
    """Guard a test of whether something of the engine's has our branches.

    If the test fails, the answer is no, so that an ergodic job goes on. Our branches are then
    refused until it works again or that job ends, so that no job of ours goes on without its
    patches.
    """

    @functools.wraps(test)
    def guarded(*arguments: Any) -> bool:
        try:
            is_ours = bool(test(*arguments))
        except Exception as error:
            _unrecognized[test] = f"non-ergodic jobs cannot be recognized ({error!r})"
            return False
        _unrecognized.pop(test, None)
        return is_ours

    return guarded


def forget_unrecognized() -> None:
    """Forget the failures of every `recognizer`, which concern one job only.

    A parent that we cannot open is usually just missing, and later jobs in the same process must
    not be refused for that.
    """
    _unrecognized.clear()


def _listed(target: str) -> list[tuple[Feature, Patch]]:
    found = [
        (f, patch) for f in catalogue.FEATURES for patch in f.patches if patch.target == target
    ]
    if not found:
        raise LookupError(f"{target} is not in the list of patches")
    return found


@functools.cache
def has(target: str) -> bool:
    """Tell whether the engine has a listed name that only some of the verified engines have."""
    (_, patch), *_ = _listed(target)
    return inspection.observation(patch) is not None


def replaced(target: str, value: object) -> AbstractContextManager[None]:
    """Replace a listed name for the length of a block.

    If its feature is off, the block is refused where the right answer needs it. Otherwise the block
    runs with the engine's own.
    """
    listed = _listed(target)
    for other, _ in listed:  # a wrapper of the same name must be in place first
        fault(other)
    ((feature, patch),) = [pair for pair in listed if pair[1].kind is Kind.REPLACED]
    if feature.loss is Loss.ANSWER:
        require(feature)
    if not is_on(feature):
        return nullcontext()
    return replacing.attribute(inspection.holder(patch), patch.names[-1], value)


def assign(target: str, value: object) -> None:
    """Give a listed variable of the engine a new value. Its feature must be on."""
    (patch,) = [patch for _, patch in _listed(target) if patch.kind is Kind.ASSIGNED]
    setattr(inspection.holder(patch), patch.names[-1], value)


@functools.cache
def _swapped_classes() -> set[str]:
    patches = (patch for feature in catalogue.FEATURES for patch in feature.patches)
    return {f"oq_nonergodic.engine.{patch.by}" for patch in patches if patch.kind is Kind.SWAPPED}


def swap_class(instance: object, ours: type) -> None:
    """Give one of the engine's objects a listed subclass of ours as its class."""
    if f"{ours.__module__}:{ours.__name__}" not in _swapped_classes():
        raise LookupError(f"{ours.__name__} is not in the list of patches")
    instance.__class__ = ours
