"""One model, solved for many values of its inputs. Internal: users reach it through ``crnflow``."""

from crnflow.cases._batch import CaseBatch
from crnflow.cases._prepared import Prepared, prepare
from crnflow.cases._reading import CaseGroup
from crnflow.cases._result import Sweep
from crnflow.cases._sweep import sweep

__all__ = ["CaseBatch", "CaseGroup", "Prepared", "Sweep", "prepare", "sweep"]
