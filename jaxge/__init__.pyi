# Every public name. Those marked as methods are offered by name, on the command line too.

from . import datasets as datasets
from . import filters as filters
from . import masks as masks
from . import metrics as metrics
from . import plots as plots
from .analysis.ammi import ammi as ammi
from .analysis.ammi import ammi_anova as ammi_anova
from .analysis.ammi import ammi_bootstrap as ammi_bootstrap
from .analysis.gge import gge as gge
from .analysis.stability import joint_regression as joint_regression
from .analysis.stability import stability as stability
from .analysis.uncertainty import aligned_scores as aligned_scores
from .analysis.uncertainty import pooled_means as pooled_means
from .analysis.uncertainty import rank_chances as rank_chances
from .arrays.tuning import Tuning as Tuning
from .arrays.tuning import tuned as tuned
from .batching.impute import impute_batch as impute_batch
from .batching.padding import pad_tables as pad_tables
from .core.result import Result as Result
from .core.result import Status as Status
from .files.errors import TrialError as TrialError
from .files.errors import TrialWarning as TrialWarning
from .learning.filters import learn_penalty as learn_penalty
from .learning.filters import train_filter as train_filter
from .learning.imputer import train_imputer as train_imputer
from .learning.simulated import realistic_trial as realistic_trial
from .learning.warnings import LearningWarning as LearningWarning
from .methods.additive import additive as additive  # method
from .methods.biplot import biplot as biplot  # method
from .methods.default import impute as impute  # method
from .methods.dfmi import dfmi as dfmi  # method
from .methods.eigenvector import eigenvector as eigenvector  # method
from .methods.em_ammi import em_ammi as em_ammi  # method
from .methods.em_sreg import em_sreg as em_sreg  # method
from .methods.em_svd import em_svd as em_svd  # method
from .methods.gabriel import gabriel as gabriel  # method
from .methods.iterative import iterative as iterative
from .methods.learned.method import learned_shrinkage as learned_shrinkage  # method
from .methods.learned.storage import ParamsError as ParamsError
from .methods.learned.storage import load_params as load_params
from .methods.learned.storage import save_params as save_params
from .methods.regsvd import regsvd as regsvd
from .methods.regsvd import regsvd_als as regsvd_als
from .methods.regsvd import regsvd_descent as regsvd_descent
from .methods.regularised_pca import regularised_pca as regularised_pca  # method
from .methods.soft_impute import soft_impute as soft_impute  # method
from .methods.stacked.method import stacked_shrinkage as stacked_shrinkage  # method
from .mixed.design import mixed_design as mixed_design
from .mixed.kinship import kinship as kinship
from .mixed.reml import reml as reml
from .multiple.gabriel_mi import gabriel_mi as gabriel_mi
from .multiple.pooling import pool as pool
from .multiple.pooling import pool_statistic as pool_statistic
from .multiple.proper import multiple_impute as multiple_impute
from .report.page import html_report as html_report
from .report.page import report_tables as report_tables
from .selection.comparison import compare_methods as compare_methods
from .selection.rank import eigenvector_press as eigenvector_press
from .selection.rank import gabriel_press as gabriel_press
from .selection.rank import gcv_rank as gcv_rank
from .selection.rank import vote_rank as vote_rank
from .selection.search import search_penalty as search_penalty
from .selection.search import search_weight as search_weight
from .study.cross_validation import cross_validate as cross_validate
from .study.reliability import repeatability as repeatability
from .study.reliability import rmspd as rmspd
from .study.results import Study as Study
from .study.simulation import simulate as simulate
from .study.storage import StudyError as StudyError
from .study.storage import StudyWarning as StudyWarning
from .study.storage import open_study as open_study
from .study.synthetic import synthetic_trial as synthetic_trial
from .trials.imputation import Imputation as Imputation
from .trials.reading import read_trial as read_trial
from .trials.reading import read_trials as read_trials
from .trials.selection_index import selection_index as selection_index
from .trials.trial import Trial as Trial

__version__: str
