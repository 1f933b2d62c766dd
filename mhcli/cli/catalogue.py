"""The kernels' options and the spec's keys, as JSON Schema."""

import inspect
from typing import Any

from mhcli.kernels.registry import kernel_class, kernel_names
from mhcli.spec import Spec

Schema = dict[str, Any]
_AUTO = "Picks blocks and kernels from the model's structure and from the burn-in."
_PROPOSAL = {"$ref": "#/$defs/Proposal"}


def kinds() -> list[str]:
    return ["auto", *kernel_names()]


def options_schema(kind: str) -> Schema:
    """A kernel's options, with what the kernel does as their description."""
    if kind == "auto":
        return {"type": "object", "properties": {}, "additionalProperties": False, "description": _AUTO}
    kernel = kernel_class(kind)
    schema = kernel.Options.model_json_schema(ref_template=f"#/$defs/{kind}/$defs/{{model}}")
    summary = " ".join(inspect.cleandoc(kernel.__doc__ or "").split("\n\n")[0].split())
    return {"properties": {}, **schema, "title": kind, "description": summary}


def spec_schema() -> Schema:
    schema = Spec.model_json_schema()
    definitions, kernels = schema["$defs"], {kind: options_schema(kind) for kind in kinds()}
    _point(schema["properties"]["proposal"], _PROPOSAL)
    _point(definitions["BlockSpec"]["properties"]["proposal"], _PROPOSAL)
    _point(kernels["skew"]["properties"]["step"], {"anyOf": [_PROPOSAL, {"type": "null"}]})
    kernels["mixture"]["properties"]["of"]["items"] = {"$ref": "#/$defs/WeightedProposal"}
    for key in ("blocks", "functions"):
        schema["properties"][key]["type"] = [schema["properties"][key]["type"], "null"]
    # An item that YAML reads as something other than text, such as x[1: 3], is still a statement.
    _point(schema["properties"]["target"], {"type": ["array", "string"]})
    for kind, options in kernels.items():
        options["properties"] = {"kind": {"const": kind}, **options["properties"]}
    weight = {"type": ["number", "string"], "description": "How often it is chosen, relative to the others."}
    weighted = {
        kind: options | {"properties": options["properties"] | {"weight": weight}}
        for kind, options in kernels.items()
        if kind != "auto"
    }
    definitions |= kernels | {
        "Proposal": _choice({kind: {"$ref": f"#/$defs/{kind}"} for kind in kernels}),
        "WeightedProposal": _choice(weighted),
    }
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _point(field: Schema, target: Schema) -> None:
    del field["anyOf"]
    field |= target


def _choice(by_kind: dict[str, Schema]) -> Schema:
    """A name, or a mapping. With if and then, an editor blames the wrong option rather than the whole mapping."""
    names = {"enum": list(by_kind)}
    cases = [
        {"if": {"properties": {"kind": {"const": kind}}, "required": ["kind"]}, "then": options}
        for kind, options in by_kind.items()
    ]
    return {"anyOf": [names, {"type": "object", "properties": {"kind": names}, "required": ["kind"], "allOf": cases}]}
