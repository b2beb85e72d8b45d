"""The branches of a job's ground-motion logic tree, and the same tree around our tables."""

import copy
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import toml

from oq_nonergodic.engine.gsim.nesting import (
    BACKBONE_ARGUMENT,
    OUR_NAME,
    TABLE_ARGUMENT,
    gsim_text,
    paths_in,
    with_paths,
)
from oq_nonergodic.engine.trees.writing import (
    ANY_REGION,
    WeightedText,
    exact_weights,
    indented,
    logic_tree_xml,
)
from oq_nonergodic.errors import InputError

_DEFAULT_MARGIN = 8


@dataclass(frozen=True)
class Branch:
    """A branch of the job's own tree. Its files are named from ``folder``."""

    region: str
    name: str
    arguments: dict[str, Any]
    weight: float
    folder: Path
    #: Its tree's position in the file, which has one for each site label.
    label: int = 0
    has_imt_weights: bool = False

    @classmethod
    def of(cls, model: Any, region: str, weight: float, folder: Path) -> "Branch":
        """Read an uncertaintyModel, or its text, as the engine does."""
        from openquake.hazardlib.valid import to_toml

        ((name, arguments),) = toml.loads(to_toml(model)).items()
        return cls(region, name, with_paths(arguments, str), weight, folder)

    def _located(self, path: str) -> Path:
        return Path(os.path.normpath(self.folder / path))

    @property
    def files(self) -> list[Path]:
        """The files that its GSIM reads, apart from those that come with the engine."""
        return [path for path in map(self._located, paths_in(self.arguments)) if path.is_file()]

    def renamed(self, rename: Callable[[str], str]) -> dict[str, Any]:
        """Return the arguments with each of those files renamed."""
        return with_paths(
            self.arguments, lambda path: rename(path) if self._located(path).is_file() else path
        )

    @property
    def located_arguments(self) -> dict[str, Any]:
        """The arguments, with the whole paths of those files."""
        return self.renamed(lambda path: str(self._located(path)))

    def text(self, rename: Callable[[str], str] | None = None) -> str:
        """Return its TOML, by default with whole paths."""
        arguments = self.renamed(rename) if rename else self.located_arguments
        return gsim_text(self.name, arguments) if arguments else self.name

    def seen_from(self, folder: Path) -> Callable[[str], str]:
        """Return a function that renames the branch's files for a tree in another folder."""
        return lambda path: Path(os.path.relpath(self._located(path), folder)).as_posix()

    def around(self, table: str, realization: int | str, folder: Path) -> str:
        """Return the TOML of our branch with this one as its backbone, for a tree in a folder."""
        backbone = {self.name: self.renamed(self.seen_from(folder))}
        ours = {TABLE_ARGUMENT: table, "realization": realization, BACKBONE_ARGUMENT: backbone}
        text = gsim_text(OUR_NAME, ours)
        if toml.loads(text) != {OUR_NAME: ours}:
            raise InputError(
                f"The arguments of {self.name} in {self.region} do not read back the same from "
                "TOML once they are nested. Write them as plain numbers, text and lists."
            )
        return text


#: Gives the TOML of each branch that takes a branch's place, with its share of the weight. With
#: none, the branch stays as it is.
Rewriter = Callable[[Branch], Sequence[WeightedText]]


def _document(path: str) -> ElementTree.Element:
    """Read a tree with its comments, and with its namespace as a plain attribute."""
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    root = ElementTree.parse(path, parser).getroot()
    namespace = root.tag[1:].partition("}")[0] if root.tag.startswith("{") else None
    for element in root.iter():
        if isinstance(element.tag, str):
            element.tag = element.tag.rpartition("}")[2]
    root.attrib |= {"xmlns": namespace} if namespace else {}
    return root


def _branches(root: ElementTree.Element, folder: Path) -> Iterator[tuple[Any, Any, Branch]]:
    """Yield each branch of all the site labels' trees, after its set's element and its own."""
    for label, tree in enumerate(root.iter("logicTree")):
        for branch_set in tree.iter("logicTreeBranchSet"):
            region = branch_set.get("applyToTectonicRegionType", ANY_REGION)
            for element in branch_set.iter("logicTreeBranch"):
                (model,) = element.findall("uncertaintyModel")
                weight, *by_imt = element.findall("uncertaintyWeight")
                plain = ElementTree.Element(model.tag, model.attrib)
                plain.text = _uncommented(model)
                branch = Branch.of(plain, region, float(_uncommented(weight)), folder)
                yield (
                    branch_set,
                    element,
                    replace(branch, label=label, has_imt_weights=bool(by_imt)),
                )


def _uncommented(element: ElementTree.Element) -> str:
    return "".join([element.text or "", *(comment.tail or "" for comment in element)])


def branches_of(oq: Any) -> list[Branch]:
    """Return a job's branches, from its tree or from ``gsim =``."""
    if not (path := oq.inputs.get("gsim_logic_tree")):
        return [Branch.of(oq.gsim, ANY_REGION, 1.0, Path(oq.base_path))]
    return [branch for *_, branch in _branches(_document(path), Path(path).parent)]


def _set_text(element: ElementTree.Element, text: str) -> None:
    """Replace an element's text and comments."""
    element.text, element[:] = text, []


def _set_gsim(element: ElementTree.Element, text: str) -> None:
    (model,) = element.findall("uncertaintyModel")
    margin = (model.tail or "").rpartition("\n")[2]
    model.attrib.clear()
    _set_text(model, indented(text, len(margin) or _DEFAULT_MARGIN))


def _divided(element: Any, parts: Sequence[WeightedText], names: set[str]) -> Iterator[Any]:
    """Yield a copy of a branch for each model, with an identifier that is not among ``names``.

    Their weights are products of decimals, so at every IMT they add up to exactly the branch's.
    """
    shares = exact_weights([share for _, share in parts])
    for number, ((text, _), share) in enumerate(zip(parts, shares, strict=True), 1):
        part, name = copy.deepcopy(element), f"{element.get('branchID', 'b')}_{number}"
        while name in names:
            name += "_"
        names.add(name)
        part.set("branchID", name)
        _set_gsim(part, text)
        for weight in part.findall("uncertaintyWeight"):
            _set_text(weight, f"{(Decimal(_uncommented(weight).strip()) * share).normalize():f}")
        yield part


def rewritten(path: str, rewrite: Rewriter, folder: Path) -> str:
    """Return a tree with new GSIMs, for another folder.

    A branch keeps its identifier and weights, unless it is divided among several models.
    """
    root, old_folder = _document(path), Path(path).parent
    names = {element.get("branchID", "") for element in root.iter("logicTreeBranch")}
    for branch_set, element, branch in list(_branches(root, old_folder)):
        parts = rewrite(branch)
        if len(parts) > 1:
            place, divided = list(branch_set).index(element), [*_divided(element, parts, names)]
            for part in divided[:-1]:
                part.tail = branch_set.text
            branch_set[place : place + 1] = divided
        elif parts:
            _set_gsim(element, parts[0][0])
        elif branch.files and folder != old_folder:
            _set_gsim(element, branch.text(branch.seen_from(folder)))
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def one_for_each(branches: Mapping[str, Branch], rewrite: Rewriter, folder: Path) -> str:
    """Return a tree of one backbone in each region, in the place of ``gsim =``."""
    return logic_tree_xml(
        {
            region: list(rewrite(branch)) or [(branch.text(branch.seen_from(folder)), 1.0)]
            for region, branch in branches.items()
        }
    )


def of_one_source_model(path: str) -> str:
    """Return a source model's tree of one branch, without which the engine samples nothing."""
    root = ElementTree.Element("nrml", xmlns="http://openquake.org/xmlns/nrml/0.5")
    tree = ElementTree.SubElement(root, "logicTree", logicTreeID="lt")
    branch_set = ElementTree.SubElement(
        tree, "logicTreeBranchSet", uncertaintyType="sourceModel", branchSetID="bs0"
    )
    branch = ElementTree.SubElement(branch_set, "logicTreeBranch", branchID="br0")
    ElementTree.SubElement(branch, "uncertaintyModel").text = path
    ElementTree.SubElement(branch, "uncertaintyWeight").text = "1"
    ElementTree.indent(root)
    return ElementTree.tostring(root, "unicode") + "\n"
