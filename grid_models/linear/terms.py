"""This module defines the quadratic cost that `LinearModel.minimise` takes: one Newton (KKT) system.

A solver fills a table with one `Term` for each unit's P, each unit's Q, and each output of the model. The model then
finds the steps with the least total cost, subject to: the outputs' steps = D·(the units' steps).
"""

from grid_models.arrays import Row


class Term(Row):
    """A term is the cost ½·weight·step² + pull·step on the change of one quantity.

    The Hessian is diagonal but for pairs. A unit's P and Q are a pair, and so are the two components of a current. The
    first of a pair also carries the cost cross·step·(the second's step).

    To hold a unit's power at a given step, set its `weight` to infinity and its `step` to that value.
    """

    weight: float  #: the Hessian's diagonal entry
    cross: float  #: the Hessian's entry between the two of a pair; it is read from the first alone
    pull: float  #: the gradient at a step of zero
    step: float  #: the change of the quantity [p.u.], which `minimise` writes
