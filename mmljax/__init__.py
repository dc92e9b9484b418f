"""Minimum message length inference for lifetime data, in JAX."""

from ._inference.fit import fit
from ._inference.kls import kls_divergence
from ._inference.rank_regression import RankRegression
from ._inference.result import FitResult
from ._inference.select import Selection, select
from ._model.censoring import RandomCensoring, TypeI, TypeII
from ._model.datasets import load_dataset
from ._model.divergence import kl_divergence
from ._model.family import Family
from ._model.lognormal import LogNormal
from ._model.objectives import (
    censored_log_determinant,
    codelength,
    codelength_parts,
    fisher_information,
    log_likelihood,
    observed_information,
)
from ._model.priors import HalfCauchyPrior
from ._model.status import DataError, Status
from ._model.weibull import Exponential, Weibull
