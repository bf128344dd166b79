"""Each kind of prior as the methods take it, with a weight that it finds for itself."""

from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.priors.aligned import AlignedTV
from ctrecon.reconstruction.priors.base import Prior
from ctrecon.reconstruction.priors.penalised import Penalised


def kind_of_prior(options: Options) -> type[Prior]:
    if options.penalty_name is None:
        return Prior
    return AlignedTV if options.aligned else Penalised
