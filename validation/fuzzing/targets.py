"""Every target, by name."""

from validation.fuzzing import descriptions, files, scanners
from validation.fuzzing.harness import Target

TARGETS: dict[str, Target] = {
    target.__name__: target
    for target in (
        *(files.table, files.angles, files.wedge, files.metaimage, files.pixet, files.volume, files.array),
        *(descriptions.scan, descriptions.phantom, descriptions.preset, descriptions.options, descriptions.flag),
        *(scanners.nikon, scanners.bruker, scanners.rtk, scanners.nexus, scanners.dataexchange),
        *(scanners.helsinki, scanners.frames),
    )
}
