"""This module holds the pydantic types from which the schemas of scenarios, profiles and sweeps are built.

They are stricter than pydantic's own, so that a slip in a YAML file is an error: a misspelt key is not ignored, and
`true` does not pass for the number 1.
"""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


class Section(BaseModel):
    """This is a map of keys in a YAML file. Unknown keys, NaN and infinity are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


def _to_lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _refuse_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}")
    return value


#: Marks a keyword whose letter case does not matter: `Annotated[Literal["ac", "linear"], AnyCase]`.
AnyCase = BeforeValidator(_to_lower_case)

Number = Annotated[float, BeforeValidator(_refuse_bool)]
Integer = Annotated[int, BeforeValidator(_refuse_bool)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
#: A part of a whole, from 0 to 1.
Share = Annotated[Number, Field(ge=0, le=1)]
#: A number of things, of which there is at least one.
Count = Annotated[Integer, Field(ge=1)]
