"""The records that a run of ECM works on: the panel, the prior, the parameters and the tables."""

from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.jit import subroutine
from pm_mvhmm.compiled.linking import Array1, Array2, Array3, Mask
from pm_mvhmm.emissions.cells import Cells
from pm_mvhmm.emissions.distance import Means
from pm_mvhmm.markov.layout import Units
from pm_mvhmm.model import chain, mean
from pm_mvhmm.model.classes import steps as classes
from pm_mvhmm.model.covariance import part as covariance
from pm_mvhmm.model.covariance.eigen import Eigen
from pm_mvhmm.model.covariance.structures import Structure
from pm_mvhmm.model.families.kernels import CompiledFamily
from pm_mvhmm.model.regression.coefficients import Regression


class PackedPanel(NamedTuple):
    """A standardised panel, its occasions in the order of `markov.layout`."""

    cells: Cells
    units: Units
    known: Array1  # (occasion,) each one's state, or a negative number; empty if none is known
    least_variance: Array1  # (cell,) under this, a variance is rounding error


class PackedPrior(NamedTuple):
    """The prior, as what it adds to ECM's sums. For maximum likelihood those are all zero."""

    active: bool
    chain: chain.PseudoCounts
    mean: mean.PseudoCounts
    covariance: covariance.PseudoCounts
    classes: classes.PseudoCounts


class Blocks(NamedTuple):
    """A panel again, in blocks of units. Only a model with classes has any."""

    records: Array2  # (block, float) each one flattened
    length: int  # of each one's tables


NO_BLOCKS = Blocks(np.empty((0, 0)), 0)


class Specification(NamedTuple):
    """What a run fits, as the kernels take it."""

    panel: PackedPanel
    structure: Structure
    family: CompiledFamily
    bounds: Array2  # (2, value) of the family's
    n_family_sums: int
    prior: PackedPrior
    regression: Regression
    means: Means  # Its table is a view of the run's own constant means.
    chain: chain.ChainData
    rules: chain.Rules
    chain_kernels: chain.ChainKernels
    blocks: Blocks
    with_second: bool  # whether the sums have second moments, which cost large matrices too much
    has_data: bool  # whether the sums are of this panel, so that a step can be checked on it


class Kernels(NamedTuple):
    """The parts of a `Specification` that hold in one process only."""

    family: CompiledFamily
    chain: chain.ChainKernels


class EigenParameters(NamedTuple):
    """The parameters with their covariances in eigen form, as views of one flat vector."""

    vector: Array1
    is_positive: Mask  # which of its entries cannot be negative
    initial: Array1  # (state,)
    transition: Array2  # (state, next_state)
    mean: Array2  # (state, cell)
    covariance: Eigen
    family: Array2  # (state, value)
    coefficients: Array2  # (state, coefficient) of the regression; perhaps none
    slopes_of_initial: Array3  # (column, 1, state); perhaps none
    slopes_of_transition: Array3  # (column, state, next_state)
    # These are empty where a model lacks them.
    class_prob: Array1  # (unit_class,)
    class_level: Array2  # (unit_class, cell)
    class_scale: Array1  # (unit_class,)


class Point(NamedTuple):
    """The same with whole covariances, as a sampler has them; or a gradient with respect to it."""

    initial: Array1
    transition: Array2
    mean: Array2
    row_cov: Array3  # (state, row, row)
    col_cov: Array3  # (state, col, col), of determinant 1
    family: Array2
    coefficients: Array2
    slopes_of_initial: Array3
    slopes_of_transition: Array3
    class_prob: Array1
    class_level: Array2
    class_scale: Array1


#: What serves where the covariances come apart, as `Factors`, or are not needed.
AnyParameters = EigenParameters | Point


@subroutine
def chain_of(params: AnyParameters) -> chain.Chain:
    """Return the parameters of the chain."""
    return chain.Chain(
        params.initial, params.transition, params.slopes_of_initial, params.slopes_of_transition
    )


@subroutine
def classes_of(params: AnyParameters) -> classes.ClassValues:
    """Return those of the classes."""
    return classes.ClassValues(params.class_prob, params.class_level, params.class_scale)


class Tables(NamedTuple):
    """What each E-step overwrites. The first three are (state, occasion), and 0 in the padding."""

    distance: Array2  # squared Mahalanobis
    log_density: Array2
    probs: Array2  # smoothed
    chain_sums: chain.ChainSums
    family_sums: Array2  # (state, sum)


@subroutine
def tables_in(room: np.ndarray, data: chain.ChainData, n_states: int, n_family_sums: int) -> Tables:
    """Return the tables of a run, the first three in `room`, which is zeros."""
    of_chain = chain.ChainSums(
        chain.room_for_sums(len(data.initial.is_shared), 1, n_states),
        chain.room_for_sums(len(data.transition.is_shared), n_states, n_states),
    )
    return Tables(room[0], room[1], room[2], of_chain, np.zeros((room.shape[1], n_family_sums)))
