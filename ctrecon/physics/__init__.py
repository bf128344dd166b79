"""X-ray physics: materials, tubes, detectors and phantoms. Energies are in keV and lengths in cm."""
