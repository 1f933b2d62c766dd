"""The conjugate family of a continuous block, from the monomials that its terms have."""

from mhcli.blocks.block import Block
from mhcli.blocks.support import declared_bounds, is_unbounded
from mhcli.distributions.multivariate import InvWishart, MvNormal, Wishart
from mhcli.graph.dependencies import touched_by
from mhcli.graph.nodes import Node
from mhcli.graph.passes.monomials import (
    LOG,
    LOG_COMPLEMENT,
    X_SQUARED,
    Form,
    Mode,
    Monomial,
    MonomialAnalysis,
    X,
    expanded,
    matrix_power,
)
from mhcli.graph.passes.split_terms import is_validity_check
from mhcli.graph.stages import Term
from mhcli.kernels.gibbs.rule import NoRule, Rule
from mhcli.model.variables import Factor

LARGEST_NORMAL = 200


def conjugate_rule(block: Block) -> Rule:
    """For a continuous block: one whole simplex or covariance, or else elements that nothing ties together."""
    prior = block.model.priors_of(block.table)[0]
    if prior.structure == "covariance":
        return Rule("wishart", block, _wishart_power(block, prior))
    if prior.structure == "simplex":
        _require(block, _forms(block, "separate"), [{LOG}])
        return Rule("dirichlet", block)
    if block.size == 1:
        return _scalar_rule(block)
    if block.size > LARGEST_NORMAL or not is_unbounded(block.model, block.table).all():
        raise NoRule(block, "the block is bounded, or too large")
    _require(block, _forms(block, "polynomial"), [{X, X_SQUARED}])
    return Rule("normal", block)


def _scalar_rule(block: Block) -> Rule:
    lower, upper = declared_bounds(block.model, block.table)
    positive = bool((lower >= 0).all())
    forms = _forms(block, "scalar")
    monomials = expanded(form for _, form in forms)
    powers = sorted({each.power for each in monomials if 0.25 <= abs(each.power) <= 8 and not each.complement})
    families: list[tuple[Rule, set[Monomial]]] = []
    if positive and (upper <= 1).all():
        families.append((Rule("beta", block), {LOG, LOG_COMPLEMENT}))
    if positive:
        families += [(Rule("gamma", block, power), {LOG, Monomial(power)}) for power in powers if power != 2]
    families.append((Rule("normal", block), {X, X_SQUARED}))
    if positive and 2 in powers:
        families.append((Rule("gamma", block, 2), {LOG, X_SQUARED}))
    return families[_require(block, forms, [allowed for _, allowed in families])][0]


def _forms(block: Block, mode: Mode) -> list[tuple[Term, Form]]:
    model = block.model
    changed = touched_by(model.graph, model.steps, block.table.reshape(1, -1)).changed
    steps = [stage for stage in model.steps if any(changed[read].any() for _, read in stage.reads)]
    return list(_analysis(block, mode).terms(steps))


def _analysis(block: Block, mode: Mode) -> MonomialAnalysis:
    lower, upper = declared_bounds(block.model, block.table)
    return MonomialAnalysis(block.context.graph, block.table, mode, float(lower.min()), float(upper.max()))


def is_jointly_normal(block: Block) -> bool:
    return expanded(form for _, form in _forms(block, "polynomial")) <= {X, X_SQUARED}


def may_spoil_arguments(block: Block) -> bool:
    """Whether a value inside the block's own bounds may give another term invalid arguments, as in poisson(x - 1).

    The forms leave those conditions out, so a draw must then be checked.
    """
    model = block.model
    lower, upper = declared_bounds(model, block.table)
    positive, in_unit_interval = bool((lower >= 0).all()), bool(((lower >= 0) & (upper <= 1)).all())
    mode: Mode = "scalar" if block.size == 1 else "separate" if positive else "polynomial"
    analysis = _analysis(block, mode)
    for stage in model.steps:
        if not isinstance(stage, Term):
            analysis.learn(stage)

    def may_change(holds: Node) -> bool:
        args = [arg.with_shape(holds.shape) for arg in holds.args]
        if holds.op == "and":
            return any(map(may_change, args))
        if analysis.of(holds).is_constant:
            return False
        for side, limit in (args, args[::-1]) if holds.op in ("lt", "le") else ():
            form = analysis.of(side)
            may_cross_zero = any(each.special or (each.complement and not in_unit_interval) for each in form.monomials)
            if limit.equals(0) and positive and form.single and not may_cross_zero:
                return False
            if limit.equals(1) and in_unit_interval and form.exact in ("x", "1-x"):
                return False
        return True

    checks = (part for term in model.terms for part in term.parts if is_validity_check(part))
    return any(may_change(part.args[0].with_shape(part.shape)) for part in checks)


def _require(block: Block, forms: list[tuple[Term, Form]], families: list[set[Monomial]]) -> int:
    """The first family that all terms belong to. Failing that, blame a term that the likeliest one cannot take."""
    model = block.model
    outside = [[term for term, form in forms if not expanded([form]) <= allowed] for allowed in families]
    best = min(range(len(families)), key=lambda i: len({term.factor for term in outside[i]}))
    if not outside[best]:
        return best
    own = model.priors_of(block.table)
    factors = [None if term.factor is None else model.factors[term.factor] for term in outside[best]]
    if None in factors:
        raise NoRule(block, "log_tilt is not conjugate")
    others = [
        model.factors[term.factor].title
        for term, _ in forms
        if term.factor is not None and model.factors[term.factor] not in (*own, factors[-1])
    ]
    raise NoRule(block, "is not conjugate" + (f" to {others[0]}" if others and factors[-1] in own else ""), factors[-1])


def _wishart_power(block: Block, prior: Factor) -> float:
    """+1 where the matrix is a precision to all its terms, and -1 where it is a covariance."""
    model, graph, table, own = block.model, block.context.graph, block.table, prior.distribution
    power = -1 if isinstance(own, InvWishart) else 1
    if not isinstance(own, Wishart) or any(graph.depends_on(arg, table) for arg in own.args.values()):
        raise NoRule(block, "is not conjugate", prior)
    for term in touched_by(graph, model.steps, table.reshape(1, -1)).terms:
        factor = None if term.factor is None else model.factors[term.factor]
        if factor is prior or term.role in ("constraint", "guard"):
            continue
        if factor is None:
            raise NoRule(block, "log_tilt is not conjugate")
        below = factor.distribution
        if type(below) is not MvNormal or below.form == "chol":
            raise NoRule(block, "is not conjugate", factor)
        if any(graph.depends_on(node, table) for node in (below["mean"], factor.value) if node is not None):
            raise NoRule(block, "is not conjugate", factor)
        if matrix_power(graph, below[below.form], table) != (power if below.form == "precision" else -power):
            reason = "is not conjugate: wishart is for a precision, and inv_wishart for a covariance"
            raise NoRule(block, reason, factor)
    return power
