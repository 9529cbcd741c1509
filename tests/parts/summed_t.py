"""A family for tests: a t whose degrees of freedom are the sum of a matrix, which ECM holds."""

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.model.families import student
from pm_mvhmm.model.families.family import Family, FamilyParameter, Mixture

PARTS_OF_NU = FamilyParameter(
    "parts_of_nu",
    student.NU.constraint,
    bounds=(0.5, 20.0),
    start=1.0,
    prior=("Gamma", 2.0, 1.0),
    dims=("row", "col"),
)


@subroutine
def read(values):
    nu = 0.0
    for i in range(len(values)):
        nu += values[i]
    return nu


def mixture(parts):
    return Mixture(student.StudentLaw(parts.sum(axis=(-2, -1))))


FAMILY = Family(
    "summed_t",
    (PARTS_OF_NU,),
    mixture,
    read,
    student.log_kernel,
    student.log_constant,
    student.weight,
)
