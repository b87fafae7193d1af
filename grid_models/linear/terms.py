"""A quadratic cost on the steps of the units' powers and of a model's outputs: one Newton system."""

from grid_models.arrays import Row


class Term(Row):
    """The cost ½·weight·step² + pull·step on one quantity.

    A unit's P and Q are a pair, and so are the two parts of a current. The first of a pair also has the cost
    cross·step·(the second's step). A unit's power that is not free to choose has infinite weight, and its step given.
    """

    weight: float
    cross: float
    pull: float
    step: float
