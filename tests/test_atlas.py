from collections import Counter

from validation.atlas.judging import Record, simulate
from validation.atlas.shapes import draw_shapes


def test_shapes_of_every_design_can_be_simulated():
    shapes = draw_shapes(10, seed=1)[5:]
    assert len({shape.design for shape in shapes}) == 4
    assert all(simulate(shape, 2, [0]).studies for shape in shapes)


def test_a_shape_fails_on_misses_beyond_chance():
    (shape,) = draw_shapes(1, seed=1)
    assert Record(studies=1000, silent=Counter(ate=100)).faults(shape, 2.5)
    assert not Record(studies=1000, silent=Counter(ate=80)).faults(shape, 2.5)
    assert Record(studies=1000, warned=200).faults(shape, 2.5)
