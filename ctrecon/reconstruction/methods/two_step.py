"""The baseline: decompose each ray, and then filtered back projection."""

from ctrecon.model.problem import Problem
from ctrecon.reconstruction.method import Method
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.setup import Setup


class TwoStep(Method):
    @classmethod
    def set_up(cls, problem: Problem, options: Options) -> Setup:
        setup = super().set_up(problem, options)
        if any(len(group.labels) < problem.shape[0] for group in problem.groups):
            setup.warnings.append(
                "the acquisitions share no rays, so two-step combines their images; beam hardening stays in."
            )
        return setup


METHOD = TwoStep
