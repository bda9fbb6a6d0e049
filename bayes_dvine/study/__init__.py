"""Simulation studies of the estimators: the paper's, calibration, and dropout."""

from bayes_dvine.study.calibration import Calibration, calibration_study
from bayes_dvine.study.dropout import dropout_study
from bayes_dvine.study.pruning import pruning_study, random_vine

__all__ = ["Calibration", "calibration_study", "dropout_study", "pruning_study", "random_vine"]
