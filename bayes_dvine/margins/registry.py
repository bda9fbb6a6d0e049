"""The built-in distributions by name."""

from bayes_dvine.margins.beta import BETA
from bayes_dvine.margins.gamma import GAMMA
from bayes_dvine.margins.lognormal import LOGNORMAL
from bayes_dvine.margins.normal import NORMAL
from bayes_dvine.margins.skewnormal import SKEWNORMAL
from bayes_dvine.margins.student import STUDENT
from bayes_dvine.margins.weibull import WEIBULL

DISTRIBUTIONS = {
    each.name: each for each in (NORMAL, STUDENT, SKEWNORMAL, LOGNORMAL, GAMMA, WEIBULL, BETA)
}
