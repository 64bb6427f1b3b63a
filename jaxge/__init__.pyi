from . import datasets as datasets
from .core.batch import impute_batch as impute_batch
from .core.result import Result as Result
from .core.result import Status as Status
from .core.tuning import Tuning as Tuning
from .core.tuning import tuned as tuned
from .methods.biplot import biplot as biplot
from .methods.dfmi import dfmi as dfmi
from .methods.eigenvector import eigenvector as eigenvector
from .methods.em_ammi import em_ammi as em_ammi
from .methods.em_sreg import em_sreg as em_sreg
from .methods.em_svd import em_svd as em_svd
from .methods.gabriel import gabriel as gabriel
from .methods.regsvd import regsvd as regsvd
from .methods.regsvd import regsvd_als as regsvd_als
from .methods.regsvd import regsvd_descent as regsvd_descent
from .methods.regularised_pca import regularised_pca as regularised_pca
from .methods.soft_impute import soft_impute as soft_impute

__version__: str
