"""A model inside a stored result: its specification, what was changed since, and its observations.

Nothing stored is code. A built-in model is rebuilt from its specification. Any other comes back without its
function, with all that tables and plots need.
"""

import json
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jjm.engine import Labels, Model, Observed
from jjm.engine.definition.layout import Elements, Layout
from jjm.engine.definition.priors import FAMILIES
from jjm.errors import InputError, InputWarning
from jjm.io.model_files import kinds
from jjm.io.stored.netcdf import arrays, plain, put, put_json

_BY_ELEMENT = {"start": float, "lower": float, "upper": float, "phase": int, "free": bool, "random": bool}
_BY_ELEMENT |= {"keeps_prior": bool}
_REPLAYED = ("fix", "release", "with_bounds", "with_priors", "with_random", "share", "peel")


def put_model(group: Any, model: Model, observed: Iterable[str]) -> None:
    for name in _BY_ELEMENT:
        put(group, name, getattr(model, name), ["parameter"])
    put(group, "held", model.held, ["parameter"])
    changes, layout = _storable_changes(model), model.layout
    description = {
        "name": model.name,
        "names": layout.names,
        "shapes": layout.shapes,
        "ties": layout.ties,
        "tree": _skeleton(layout),
        "dims": model.dims,
        "coords": {dim: _labels(each) for dim, each in model.coords.items()},
        "units": model.units,
        "labels": model.labels,
        "inputs": dict(model.inputs),
        "notes": model.notes,
        "projection": model.projection,
        "changes": changes,
    }
    put_json(group, "description", description)
    put_json(
        group, "spec", model.spec if all("priors_not_stored" not in change for change in changes) else None
    )
    values, weights = group.create_group("observed"), group.create_group("weight")
    for name in observed:
        for target, array in zip((values, weights), model.observed(name), strict=True):
            put(target, name, array, [f"{name}_dim_{i}" for i in range(np.ndim(array))])


def get_model(group: Any, path: Any, given: Model | None = None) -> Model:
    """The stored model, or `given` with the stored settings once it is seen to have the same parameters."""
    stored = arrays(group)
    about, spec = json.loads(stored["description"]), json.loads(stored["spec"])
    weights = arrays(group["weight"])
    observed = {name: Observed(value, weights[name]) for name, value in arrays(group["observed"]).items()}
    bare = _without_function(about, observed).replace(
        **{k: stored[k].astype(t) for k, t in _BY_ELEMENT.items()}
    )
    held = {"_held": stored["held"].astype(bool)} if "held" in stored else {}
    bare = bare.replace(**held)
    if given is None and spec is None:
        return bare
    model = given or _rebuilt(spec, about["changes"], path)
    if (model.elements.names, model.layout.ties) != (bare.elements.names, bare.layout.ties):
        if given is not None:
            raise InputError(f"the parameters stored here are not those of '{given.name}'.", path)
        warnings.warn(
            f"{path}: this jjm builds the model differently, so only its results open.", InputWarning, 2
        )
        return bare
    model = model.replace(
        **{key: getattr(bare, key) for key in (*_BY_ELEMENT, "inputs", "notes", "projection")}
    )
    if model.spec is None:  # its peels are in the stored weights, and say what its last year is
        model = model.snapshot().replace(changes=bare.changes, **held)
    entries = model.data if isinstance(model.data, Mapping) else {}
    changeable = {name: each for name, each in observed.items() if isinstance(entries.get(name), Observed)}
    return model.with_observed(changeable) if changeable else model


def _labels(coordinate: Any) -> list[Any]:
    labels = np.asarray(coordinate)
    return labels.tolist() if labels.dtype.kind in "biuf" else [str(each) for each in coordinate]


def _storable_changes(model: Model) -> list[dict[str, Any]]:
    families = {family: name for name, family in FAMILIES.items()}
    changes = []
    for method, arguments in model.changes:
        change: dict[str, Any] = {"method": method, "arguments": arguments}
        if method == "with_priors" and "priors" in arguments:
            priors = arguments["priors"]
            known = {
                k: {"family": families[type(p)], **plain(p)} for k, p in priors.items() if type(p) in families
            }
            change["arguments"] = {"priors": known}
            if len(known) < len(priors):
                change["priors_not_stored"] = sorted(set(priors) - set(known))
        changes.append(change)
    return changes


def _replayable(change: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    method, arguments = change["method"], change["arguments"]
    if method not in _REPLAYED:
        raise ValueError(f"unknown change {method!r}")
    if method == "with_priors":
        priors = arguments["priors"].items()
        arguments = {
            "priors": {k: FAMILIES[p["family"]](**{a: p[a] for a in p if a != "family"}) for k, p in priors}
        }
    return method, arguments


def _rebuilt(spec: dict[str, Any], changes: list[dict[str, Any]], path: Any) -> Model:
    from pydantic import TypeAdapter

    try:
        model = kinds.build_model(TypeAdapter(kinds.part(spec["kind"], "spec")).validate_python(spec))
        for method, arguments in map(_replayable, changes):
            model = getattr(model, method)(**arguments)
    except InputError as error:
        raise InputError(error.cause, path, "the stored model") from None
    return model


def _without_function(about: dict[str, Any], observed: dict[str, Observed]) -> Model:
    shapes, ties = (tuple(map(tuple, about.get(key, ()))) for key in ("shapes", "ties"))
    layout = Layout(_StoredTree(about["tree"]), tuple(about["names"]), shapes, ties)
    labels = {}
    for name, each in about["labels"].items():
        parts: dict[str, Any] = {k: v if k == "kind" or v is None else np.asarray(v) for k, v in each.items()}
        labels[name] = Labels(**parts)
    settings = {key: about[key] for key in ("name", "coords", "units")}
    model = Model(None, np.zeros(1), observed, labels=labels, **settings)  # type: ignore[arg-type]
    dims = {name: tuple(each) for name, each in about["dims"].items()}
    return model.replace(
        layout=layout,
        dims=dims,
        elements=Elements(layout, dims, model.coords),
        inputs=about["inputs"],
        notes=tuple(about["notes"]),
        projection=about["projection"],
        changes=tuple(map(_replayable, about["changes"])),
    )


def _skeleton(layout: Layout) -> Any:
    """The pytree as JSON, with leaves as numbers. A class of the user's is stored as a dict of its fields."""

    def node(value: Any) -> Any:
        if value is None or type(value) is int:
            return value
        if type(value) in (list, tuple):
            return {type(value).__name__: [node(item) for item in value]}
        children = jax.tree.flatten_with_path(value, is_leaf=lambda child: child is not value)[0]
        keys = [getattr(path[0], "key", None) for path, _ in children]
        names = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
        pairs = zip(keys, names, children, strict=True)
        return {"dict": [[key if type(key) is int else name, node(child)] for key, name, (_, child) in pairs]}

    if isinstance(layout.tree, _StoredTree):
        return layout.tree.skeleton
    return node(layout.tree.unflatten(range(len(layout.names))))


class _StoredTree:
    """Stands in for a pytree's definition."""

    def __init__(self, skeleton: Any) -> None:
        self.skeleton = skeleton

    def unflatten(self, leaves: list[Any]) -> Any:
        def build(node: Any) -> Any:
            if not isinstance(node, dict):
                return None if node is None else leaves[node]
            ((kind, items),) = node.items()
            if kind == "dict":
                return {key: build(item) for key, item in items}
            return (tuple if kind == "tuple" else list)(map(build, items))

        return build(self.skeleton)
