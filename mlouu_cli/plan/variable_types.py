"""The types of variable, in the order of the parameters file."""

from __future__ import annotations

from typing import Literal, NamedTuple

from mlouu_cli.simulate.spec import Domain

Role = Literal["design", "aleatory", "epistemic", "state"]


class VariableType(NamedTuple):
    path: str
    """Its keywords in the variables block."""
    role: Role
    domain: Domain
    stem: str
    """Default descriptors are `<stem>_1`, `<stem>_2` and so on."""

    @property
    def keyword(self) -> str:
        return self.path.split()[0]


VARIABLE_TYPES = (
    VariableType("continuous_design", "design", "continuous", "cdv"),
    VariableType("discrete_design_range", "design", "integer", "ddriv"),
    VariableType("discrete_design_set integer", "design", "integer", "ddsiv"),
    VariableType("discrete_design_set string", "design", "string", "ddssv"),
    VariableType("discrete_design_set real", "design", "real", "ddsrv"),
    VariableType("normal_uncertain", "aleatory", "continuous", "nuv"),
    VariableType("lognormal_uncertain", "aleatory", "continuous", "lnuv"),
    VariableType("uniform_uncertain", "aleatory", "continuous", "uuv"),
    VariableType("loguniform_uncertain", "aleatory", "continuous", "luuv"),
    VariableType("triangular_uncertain", "aleatory", "continuous", "tuv"),
    VariableType("exponential_uncertain", "aleatory", "continuous", "euv"),
    VariableType("beta_uncertain", "aleatory", "continuous", "beuv"),
    VariableType("gamma_uncertain", "aleatory", "continuous", "gauv"),
    VariableType("gumbel_uncertain", "aleatory", "continuous", "guuv"),
    VariableType("frechet_uncertain", "aleatory", "continuous", "fuv"),
    VariableType("weibull_uncertain", "aleatory", "continuous", "wuv"),
    VariableType("histogram_bin_uncertain", "aleatory", "continuous", "hbuv"),
    VariableType("poisson_uncertain", "aleatory", "integer", "puv"),
    VariableType("binomial_uncertain", "aleatory", "integer", "biuv"),
    VariableType("negative_binomial_uncertain", "aleatory", "integer", "nbuv"),
    VariableType("geometric_uncertain", "aleatory", "integer", "geuv"),
    VariableType("hypergeometric_uncertain", "aleatory", "integer", "hguv"),
    VariableType("histogram_point_uncertain integer", "aleatory", "integer", "hpiuv"),
    VariableType("histogram_point_uncertain string", "aleatory", "string", "hpsuv"),
    VariableType("histogram_point_uncertain real", "aleatory", "real", "hpruv"),
    VariableType("continuous_interval_uncertain", "epistemic", "continuous", "ciuv"),
    VariableType("discrete_interval_uncertain", "epistemic", "integer", "diuv"),
    VariableType("discrete_uncertain_set integer", "epistemic", "integer", "dusiv"),
    VariableType("discrete_uncertain_set string", "epistemic", "string", "dussv"),
    VariableType("discrete_uncertain_set real", "epistemic", "real", "dusrv"),
    VariableType("continuous_state", "state", "continuous", "csv"),
    VariableType("discrete_state_range", "state", "integer", "dsriv"),
    VariableType("discrete_state_set integer", "state", "integer", "dssiv"),
    VariableType("discrete_state_set string", "state", "string", "dsssv"),
    VariableType("discrete_state_set real", "state", "real", "dssrv"),
)
