"""Looks past the flat regions that min, max and clip make, where a slope alone says nothing."""

from collections.abc import Iterator
from functools import cache, reduce
from typing import Any

import casadi as ca

from bumpless.model.operations import STEPWISE

Directions = tuple[ca.SX, ca.SX]
"""Whether something falls, and whether it rises."""

PAST_A_KINK = 1e-11
"""How far to step over a kink, as a share of the numbers involved, so as to be clear of their rounding."""
_TINY = 1e-30
_FAR = 1e4  # times the distance to the farthest kink
_GROWTH = 0.25  # of a power's base, or of an exponent, in one step
_TRIAL_MOVES = (0.1, 1.0, 1e6)  # times the size of the signal
_CHOICES = (ca.OP_FMIN, ca.OP_FMAX)
_KINKED = (*_CHOICES, ca.OP_FABS)
_POWERS = (ca.OP_SQ, ca.OP_POW, ca.OP_CONSTPOW)


def clip(value: Any, low: Any, high: Any) -> Any:
    return ca.fmin(ca.fmax(value, low), high)


def kinks(expression: ca.SX) -> list[tuple[ca.SX, ca.SX]]:
    """The two sides of each min, max and abs in an expression. Its slope jumps where they are equal."""
    return [
        (node.dep(0), node.dep(1) if node.op() in _CHOICES else ca.SX(0))
        for node in nodes(expression)
        if node.op() in _KINKED
    ]


def response(expression: ca.SX, signal: ca.SX) -> tuple[Directions, Directions]:
    """Where an expression can go if a signal falls far enough, and where if it rises far enough.

    max(v, 20) at v = 5 goes nowhere as v falls, and up as v rises, although its slope is zero.
    """
    slopes = _Slopes(expression, signal)
    past_kinks: dict[int, tuple[Directions, Directions]] = {}

    def of(node: ca.SX) -> tuple[Directions, Directions]:
        falls, rises = slopes.of(node) < 0, slopes.of(node) > 0
        return past_kinks.get(node.element_hash(), ((rises, falls), (falls, rises)))

    for node in filter(slopes.moves, nodes(expression)):
        operands = _operands(node)
        if node.op() in _KINKED or any(x.element_hash() in past_kinks for x in operands):
            down, up = (_through(node, [of(x)[way] for x in operands]) for way in (0, 1))
            if node.op() not in _KINKED and sum(map(slopes.moves, operands)) == 2:
                down, up = _settled(down, -slopes.of(node)), _settled(up, slopes.of(node))
            past_kinks[node.element_hash()] = (down, up)
    if not any(node.op() in STEPWISE and slopes.moves(node) for node in nodes(expression)):
        return of(expression)
    down, up = of(expression)
    return _past_jumps(expression, signal, -1, down), _past_jumps(expression, signal, 1, up)


def _past_jumps(expression: ca.SX, signal: ca.SX, way: int, known: Directions) -> Directions:
    """No slope shows what lies beyond a comparison or a floor, so moves of several lengths are tried."""
    falls, rises = known
    for share in _TRIAL_MOVES:
        move = share * (ca.fabs(signal) + 1)
        change = ca.substitute(expression, signal, signal + way * move) - expression
        rounding = PAST_A_KINK * move
        falls, rises = ca.logic_or(falls, change < -rounding), ca.logic_or(rises, change > rounding)
    return falls, rises


def may_cancel(expression: ca.SX, signal: ca.SX) -> bool:
    """Whether two terms that a signal moves can cancel past a kink, as in q − max(q − 60, 0)."""
    slopes = _Slopes(expression, signal)
    return any(
        node.op() not in _KINKED
        and sum(map(slopes.moves, _operands(node))) == 2
        and any(x.op() in _KINKED and slopes.moves(x) for x in nodes(node))
        for node in nodes(expression)
    )


def stays_level(expression: ca.SX, signal: ca.SX, negligible: ca.SX) -> Directions:
    """Whether it is flat, and has the same value at each kink and far away: downwards, and upwards."""
    slopes, gaps = _Slopes(expression, signal), [a - b for a, b in kinks(expression)]
    to_kinks = []
    for gap in (gap for gap in gaps if ca.depends_on(gap, signal)):
        distance = -gap / _Slopes(gap, signal).of(gap)
        to_kinks.append(ca.if_else(ca.fabs(distance) < ca.inf, distance, 0))

    def level(way: int) -> ca.SX:
        moves = [share * (ca.fabs(signal) + 1) for share in _TRIAL_MOVES]
        is_level = slopes.of(expression) == 0
        for move in (*moves, *(ca.fmax(way * distance, 0) for distance in to_kinks)):
            change = ca.substitute(expression, signal, signal + way * move) - expression
            rounding = PAST_A_KINK * (move + ca.fabs(expression))
            is_level = ca.logic_and(is_level, ca.fabs(change) <= ca.fmin(rounding, negligible))
        return is_level

    return level(-1), level(1)


def step_towards(value: ca.SX, goal: ca.SX, signals: ca.SX, free: ca.SX, to_edge: ca.SX) -> ca.SX:
    """The signals after a least-norm Newton step of the `free` ones, to make `value` equal `goal`.

    The step ends just past the first kink on its way, and from a flat region it goes to the edge.
    Repeated, that is Katzenelson's method, which solves any monotonic piecewise-linear equation.
    With `to_edge`, it leaves a flat region that has only one edge even if the goal is met there.
    """
    gaps = [a - b for a, b in kinks(value) if ca.depends_on(a - b, signals)]
    each = ca.vertsplit(signals)
    by_signal = [_Slopes(ca.vertcat(value, *gaps), signal) for signal in each] if gaps else []
    gradient = ca.vertcat(*(x.of(value) for x in by_signal)) if gaps else ca.gradient(value, signals)
    slopes = ca.if_else(free, ca.densify(gradient), 0)
    share = (goal - value) / ca.sumsqr(slopes)
    sloping = ca.fabs(share) < 1e300
    for growth in _growths(value, signals, slopes):
        share = ca.if_else(sloping * (share * growth > _GROWTH), _GROWTH / growth, share)
    whole = ca.if_else(sloping, signals + slopes * share, signals)
    if not gaps:
        return whole

    def outwards(signal: ca.SX, own: _Slopes) -> ca.SX:
        """1 or −1 if a long move that way takes the value towards the goal, or else 0."""
        reaches = (ca.if_else(own.of(gap) != 0, ca.fabs(gap / own.of(gap)), 0) for gap in gaps)
        far = _FAR * reduce(ca.fmax, reaches, ca.fabs(signal)) + _TINY
        changes = [ca.substitute(value, signal, signal + move) - value for move in (-far, far)]
        down, up = (change * (goal - value) > 0 for change in changes)
        edge = (ca.fabs(changes[1]) > 0) - (ca.fabs(changes[0]) > 0)
        return ca.if_else(up, 1, ca.if_else(down, -1, to_edge * edge))

    way = ca.if_else(sloping, slopes * share, free * ca.vertcat(*map(outwards, each, by_signal)))
    distances = [-gap / ca.dot(way, ca.vertcat(*(x.of(gap) for x in by_signal))) for gap in gaps]
    nearest = reduce(ca.fmin, (ca.if_else(distance >= 0, distance, ca.inf) for distance in distances))
    to_kink = signals + nearest * way
    beyond = to_kink + PAST_A_KINK * ca.sign(way) * (ca.fabs(to_kink) + ca.fabs(signals) + _TINY)
    return ca.if_else(nearest < ca.if_else(sloping, 1, ca.inf), beyond, whole)


def _growths(value: ca.SX, signals: ca.SX, way: ca.SX) -> Iterator[ca.SX]:
    """How fast each power and exponential steepens along a way. A whole Newton step would overshoot it."""
    for node in nodes(value):
        if node.op() in (*_POWERS, ca.OP_EXP) and ca.depends_on(node, signals):
            is_exponential = node.op() == ca.OP_EXP or not ca.depends_on(node.dep(0), signals)
            growing = node if is_exponential else node.dep(0)
            growth = ca.jtimes(growing, signals, way) / growing
            yield ca.if_else(ca.fabs(growth) < ca.inf, growth, 0)


class _Slopes:
    """The slope by one signal of each part of an expression, and exactly zero where that part is flat.

    CasADi's own leave rounding, of either sign, where terms cancel as in x − clip(x, 45, 55).
    """

    def __init__(self, expression: ca.SX, signal: ca.SX) -> None:
        self._expression = expression  # its parts are known by their addresses, so it must stay alive
        self._slopes = {signal.element_hash(): ca.SX(1)}
        for node in nodes(expression):
            terms = [
                ca.if_else(self.of(x) != 0, _partial(node, at) * self.of(x), 0)
                for at, x in enumerate(_operands(node))
                if self.moves(x)
            ]
            if len(terms) == 2:
                total = terms[0] + terms[1]
                terms = [ca.if_else(ca.fabs(total) > PAST_A_KINK * ca.fabs(terms[0]), total, 0)]
            if terms:
                self._slopes[node.element_hash()] = terms[0]

    def moves(self, node: ca.SX) -> bool:
        return node.element_hash() in self._slopes

    def of(self, node: ca.SX) -> ca.SX:
        return self._slopes.get(node.element_hash(), ca.SX(0))


def nodes(expression: ca.SX) -> Iterator[ca.SX]:
    """Each operation once, after its operands."""
    seen: set[int] = set()
    pending = [(node, False) for node in expression.nonzeros()]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            yield node
        elif not node.is_leaf() and node.element_hash() not in seen:
            seen.add(node.element_hash())
            pending += [(node, True), *((operand, False) for operand in _operands(node))]


def _operands(node: ca.SX) -> list[ca.SX]:
    return [node.dep(at) for at in range(node.n_dep())]


@cache
def _operation(code: int, count: int) -> ca.Function:
    """From an operation's operands to its result, and its slope by each of them."""
    operands = [ca.SX.sym("operand") for _ in range(count)]
    result = (ca.SX.unary if count == 1 else ca.SX.binary)(code, *operands)
    slopes = [ca.densify(ca.jacobian(result, operand)) for operand in operands]
    return ca.Function("operation", operands, [result, *slopes])


def _partial(node: ca.SX, at: int) -> ca.SX:
    return _operation(node.op(), node.n_dep())(*_operands(node))[1 + at]


def _through(node: ca.SX, moves: list[Directions]) -> Directions:
    """Where one operation can go, given where its operands can."""
    operands = _operands(node)
    if node.op() in _CHOICES:
        (a, b), (of_a, of_b), is_min = operands, moves, node.op() == ca.OP_FMIN
        # Either operand can come and take over. Only the chosen one can move towards the other.
        a_chosen, b_chosen = (a <= b, b <= a) if is_min else (a >= b, b >= a)
        taking = ca.logic_or(of_a[not is_min], of_b[not is_min])
        yielding = ca.logic_or(ca.logic_and(a_chosen, of_a[is_min]), ca.logic_and(b_chosen, of_b[is_min]))
        return (taking, yielding) if is_min else (yielding, taking)
    if node.op() == ca.OP_FABS:
        (a,), ((falls, rises),) = operands, moves
        return ca.logic_or(ca.logic_and(a > 0, falls), ca.logic_and(a < 0, rises)), ca.logic_or(falls, rises)

    falls, rises = ca.SX(0), ca.SX(0)
    for at, directions in enumerate(moves):
        for step, can in zip((-1, 1), directions, strict=True):
            # A square has no slope at zero, but a step shows where it goes.
            moved = (x + step * (place == at) for place, x in enumerate(operands))
            stepped, partial = _operation(node.op(), len(operands))(*moved)[0] - node, _partial(node, at)
            at_zero = ca.logic_and(partial == 0, operands[at] == 0) if node.op() in _POWERS else 0
            change = ca.if_else(at_zero, stepped, step * partial)
            falls = ca.logic_or(falls, ca.logic_and(can, change < 0))
            rises = ca.logic_or(rises, ca.logic_and(can, change > 0))
    if node.op() == ca.OP_MUL:  # two factors may leave zero together
        (a_falls, a_rises), (b_falls, b_rises) = moves
        at_zero = ca.logic_and(operands[0] == 0, operands[1] == 0)
        falls = ca.logic_or(falls, at_zero * (a_falls * b_rises + a_rises * b_falls))
        rises = ca.logic_or(rises, at_zero * (a_falls * b_falls + a_rises * b_rises))
    return falls, rises


def _settled(directions: Directions, slope: ca.SX) -> Directions:
    """Where two operands pull both ways, the slope says which wins."""
    falls, rises = directions
    return ca.if_else(rises * (slope > 0), 0, falls), ca.if_else(falls * (slope < 0), 0, rises)
