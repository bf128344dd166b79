import numpy as np
import pytest

from ctrecon.model.sampling import views_in_a_turn
from ctrecon.projectors.geometry import orbit

EVERY_FOUR = np.arange(0, 360, 4.0)


@pytest.mark.parametrize(
    ("degrees", "feed", "views"),
    [
        (EVERY_FOUR, 0, 90),
        (np.random.default_rng(0).permutation(EVERY_FOUR), 0, 90),
        (EVERY_FOUR.repeat(3), 0, 90),
        (EVERY_FOUR[:50], 0, 90),
        (np.arange(450) * 4.01, 10, 90),
        (np.zeros(5), 0, 1),
    ],
    ids=["circle", "shuffled", "three frames an angle", "short scan", "helix", "one angle"],
)
def test_views_are_counted_by_the_gaps_between_those_that_see_a_slice(degrees, feed, views):
    rays = orbit(np.radians(degrees), (10, 32), (2.0, 2.0), (200, 400), heights=feed * degrees / 360)
    assert views_in_a_turn(rays) == pytest.approx(views, rel=0.02)
