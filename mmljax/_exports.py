"""The public names. Each is a promise."""

from ._app.plots import plot_codelength, plot_hazard, plot_probability, plot_survival
from ._inference.fit import fit
from ._inference.general import Model
from ._inference.kls import kls_divergence
from ._inference.koziol_green.bayes import koziol_green
from ._inference.koziol_green.ml import koziol_green_ml
from ._inference.mixture.fit import fit_mixture
from ._inference.nonparametric import henze_test, kaplan_meier
from ._inference.rank_regression import RankRegression
from ._inference.result import FitResult
from ._inference.select import Selection, select
from ._inference.weibayes import weibayes
from ._model.censoring import RandomCensoring, TypeI, TypeII
from ._model.datasets import load_dataset
from ._model.divergence import kl_divergence
from ._model.family import Family
from ._model.lognormal import LogNormal
from ._model.matrices import censored_log_determinant, fisher_information, observed_information
from ._model.objectives import codelength, codelength_parts, log_likelihood
from ._model.priors import ExposurePrior, HalfCauchyPrior
from ._model.status import DataError, Status
from ._model.weibull import Exponential, Weibull
from ._studies.measures import Estimator, Selector
from ._studies.monte_carlo import monte_carlo
from ._studies.simulate import StaggeredEntry, simulate
from ._studies.study_result import StudyResult
from ._studies.unbiasing import unbiasing_factor

__all__ = [
    "DataError",
    "Estimator",
    "Exponential",
    "ExposurePrior",
    "Family",
    "FitResult",
    "HalfCauchyPrior",
    "LogNormal",
    "Model",
    "RandomCensoring",
    "RankRegression",
    "Selection",
    "Selector",
    "StaggeredEntry",
    "Status",
    "StudyResult",
    "TypeI",
    "TypeII",
    "Weibull",
    "censored_log_determinant",
    "codelength",
    "codelength_parts",
    "fisher_information",
    "fit",
    "fit_mixture",
    "henze_test",
    "kaplan_meier",
    "kl_divergence",
    "kls_divergence",
    "koziol_green",
    "koziol_green_ml",
    "load_dataset",
    "log_likelihood",
    "monte_carlo",
    "observed_information",
    "plot_codelength",
    "plot_hazard",
    "plot_probability",
    "plot_survival",
    "select",
    "simulate",
    "unbiasing_factor",
    "weibayes",
]
