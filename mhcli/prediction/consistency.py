"""The rule that new rows are held to: what the model says of the fit's own rows must not change when they join."""

import ast

import numpy as np

from mhcli.distributions.multivariate import MvNormal
from mhcli.errors import InputError
from mhcli.graph.graph import ZERO_SLOT
from mhcli.language.parser import Statement, called
from mhcli.language.values import describe_shape
from mhcli.prediction.extension import Extension, differ, spans_rows
from mhcli.prediction.observed import columns_read, observations, own_labels
from mhcli.prediction.probe import Probe

REFIT = "Add the new rows to the data, with the response left empty, and run again: it is then imputed."
_OR_REFIT = f"Or a{REFIT[1:]}"


def settled(found: Extension, probe: Probe, goes_on: bool) -> Extension:
    """With each sum over rows confined to the fit's, unless it only looks back. What still changes is refused.

    `goes_on` says that the new data is the fit's own with more rows.
    """

    def must_confine(tree: ast.expr) -> bool:
        if found.changes(tree):
            if found.is_undefined(tree):
                return False
            if found.picks_a_new_group(tree):
                hint = "Define it for each group, as in 'm[k] = mean(x[g == k]) for k in levels(g)', and use m[g]."
                raise found.refusal(tree, "has no rows of the fit to go by in a new group", hint)
            return True
        if tree not in probe.folds or found.picks_a_new_group(tree):
            return False
        if not found.compares(tree, ast.Lt, ast.LtE, ast.Gt, ast.GtE):
            return True
        node = found.model.traces[tree].node
        if node.is_data and not goes_on:
            other = found.confining(tree).model.traces[tree].node
            if other.shape != node.shape or not other.is_data or differ(node.array.ravel(), other.array.ravel()):
                hint = "To take them in, give the fit's rows and then the new ones. If not, slice the fit's: x[:n]."
                raise found.refusal(tree, "could take in the new rows, or keep to those of the fit", hint)
        return False

    while tree := next(filter(must_confine, found.unconfined()), None):
        if not probe.repeats_the_fit(tree):
            hint = f"Write a row's own part apart from the sum over rows, as in x - mean(x). {_OR_REFIT}"
            raise found.refusal(
                tree, "treats a row's own term or its place specially, so it has no one meaning for new rows", hint
            )
        found = found.confining(tree)
    for statement in found.grown():
        _check(found, statement)
    return found


def _check(found: Extension, statement: Statement) -> None:
    if changed := [tree for tree in found.arguments(statement) if found.changes(tree)]:
        tree = next(each for each in found.reached(changed) if found.changes(each))
        if found.is_undefined(tree):
            hint = "If it factorises a covariance, add a little to the diagonal, as in K + 1e-8 * eye(len(x))."
            raise found.refusal(tree, "is undefined once the new rows join those of the fit", hint)
        hint = f"Compute it outside the spec, and give it as data. {_OR_REFIT}"
        raise found.refusal(tree, "would change for the fit's own rows, so it has no one meaning for new rows", hint)
    before, after = found.factors_of(statement)
    if not before:
        return
    title, family = before[0].title, before[0].distribution
    declared = [
        np.concatenate([np.zeros(1, np.int64), *(each.slots.ravel() for each in own if each.slots is not None)])
        for own in (before, after)
    ]
    if not after or not np.isin(declared[0], np.append(found.in_fit[declared[1]], ZERO_SLOT)).all():
        raise InputError(f"{title} would be about other elements once there are more rows", statement.place, REFIT)
    if family is not None and spans_rows(before[0], after[0]) and "precision" in family.args:
        problem = f"in {title}: a larger precision matrix is another distribution for the fit's own rows"
        raise InputError(problem, statement.place, f"Give the covariance instead. {_OR_REFIT}")


def refuse_stale(joint: Extension, found: Extension, replaced: set[str]) -> None:
    """A fitted value belongs to the data that its distribution was given. `found` has other data in its place."""
    if not replaced:
        return
    model, summaries = found.model, found.reading.summaries
    hint = "To predict for new groups, declare it by levels(...). For new points, give the fit's and then the new ones."
    for name, variable in model.variables.items():
        if variable.role != "parameter":
            continue
        statements, before = model.names.about[name], joint.model.variables[name].shape
        by_position = all(labels is None for labels in own_labels(model, variable))
        if variable.shape != before and by_position:
            shapes = f"{describe_shape(variable.shape)} for the new data, but {describe_shape(before)} in the fit"
            raise InputError(f"'{name}' has {shapes}", statements[0].place, hint)
        for tree in (tree for each in statements for tree in found.arguments(each)):
            if (read := columns_read(model, [tree], summaries) & replaced) and (by_position or found.changes(tree)):
                raise InputError(f"'{name}' was fitted to other values of '{min(read)}'", statements[0].place, hint)
    for tree in model.traces:
        if called(tree) == "cholesky" and (read := columns_read(model, [tree], summaries) & replaced):
            raise found.refusal(tree, f"ties the parameters to the fit's values of '{min(read)}'", hint)
    for each in observations(joint.fit.model):
        if not isinstance(family := each.factor.distribution, MvNormal):
            continue
        matrices = [
            tree for tree in found.arguments(each.statement) if model.traces[tree].item.shape == family.event_shape * 2
        ]
        for key in sorted(columns_read(model, matrices, summaries) & replaced):
            if joint.fit.model.used_data[key].shape == family.event_shape:
                problem = f"in {each.factor.title}: other values of '{key}' could be on the same curves or on new ones"
                raise InputError(
                    problem, each.factor.place, "For the same curves, give each point a row: y[:, j] ~ ..."
                )
