"""Starting the estimator a sampling method names."""

from __future__ import annotations

from collections.abc import Callable

from mlouu_cli.estimate.boundary import Sampler, Setting
from mlouu_cli.estimate.multilevel import multilevel
from mlouu_cli.estimate.options import SamplingOptions
from mlouu_cli.estimate.result import Estimation
from mlouu_cli.estimate.sampling import sample
from mlouu_cli.plan.records import Sampling
from mlouu_cli.study.seeds import Seeds


def setting_of(
    method: Sampling,
    costs: tuple[float, ...] | None,
    levels: int,
    seeds: Seeds,
    key: tuple[int, ...] | None = None,
) -> Setting:
    dimension = len(method.model.variables.active)
    return Setting(dimension, method.model.responses, costs, seeds.levels(method, levels, key))


def start_estimator(
    method: Sampling, setting: Setting, observe: Callable[[Estimation], None] | None = None
) -> Sampler[Estimation]:
    if isinstance(method.options, SamplingOptions):
        return sample(method.options, setting)
    return multilevel(method.options, setting, observe)
