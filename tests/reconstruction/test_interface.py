"""`reconstruct`, `sweep` and `Result` as an editor, a notebook and a process pool see them."""

import inspect
import pickle
import re
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest
from conftest import ODD, apart, image, simulated, volume

import ctrecon
from ctrecon.reconstruction.options import Options


def keywords(function):
    listed = inspect.signature(function).parameters.values()
    return {found.name: found.default for found in listed if found.kind is found.KEYWORD_ONLY}


def test_every_option_is_a_documented_keyword_with_the_same_default():
    defaults = {name: field.default for name, field in Options.model_fields.items()}
    assert keywords(ctrecon.reconstruct) == defaults | {"callback": None, "comm": None}
    assert keywords(ctrecon.sweep).items() <= keywords(ctrecon.reconstruct).items()
    assert set(keywords(ctrecon.reconstruct)) < set(re.findall(r"^\s+(\w+): ", ctrecon.reconstruct.__doc__, re.M))


@pytest.mark.parametrize(
    ("function", "name"),
    [(function, name) for function in (ctrecon.reconstruct, ctrecon.sweep) for name in keywords(function)],
)
def test_a_wrong_value_is_refused_by_name(function, name):
    for wrong in (object(), {"a": 1}, [[1, 2], [3]], -2.5j, float("nan") if name != "shape" else "wide"):
        with pytest.raises(ctrecon.InputError, match=name):
            function(simulated().scan, **{name: wrong})


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda scan: ctrecon.reconstruct(5), "scan"),
        (lambda scan: ctrecon.reconstruct(scan, strenght=2), "strength"),
        (lambda scan: ctrecon.reconstruct(scan, solver="epd", inner=2), "inner goes with the mocca solver"),
        (lambda scan: ctrecon.reconstruct(scan, solver="two-step", prior="tv"), "prior"),
        (lambda scan: ctrecon.reconstruct(scan, weight=[1, 2, 3]), "weight"),
        (lambda scan: ctrecon.sweep(scan, 2), "strengths"),
        (lambda scan: ctrecon.sweep(scan, ["a"]), "strengths"),
        (lambda scan: ctrecon.sweep(scan, [-1]), "strengths"),
        (lambda scan: ctrecon.load_result(3), "path"),
        (lambda scan: image().save(3), "path"),
        (lambda scan: image().monoenergetic("high"), "kev"),
        (lambda scan: image().virtual_non_contrast(without=3), "without"),
        (lambda scan: image().compare(3), "truth"),
        (lambda scan: image().region("left"), "mask"),
        (lambda scan: image().region(circle_mm="left"), "circle"),
        (lambda scan: image().region(box_mm=(1, 2)), "box"),
        (lambda scan: image().region(circle_mm=(0, 0, 9), recovery=True, scan=3), "scan"),
    ],
)
def test_other_wrong_arguments(call, said):
    with pytest.raises(ctrecon.InputError, match=said):
        call(simulated().scan)


def test_a_scan_goes_to_a_process_pool_and_its_result_comes_back():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert apart(pool.submit(ctrecon.reconstruct, simulated().scan).result(), image()) < 1e-4


def test_a_pickled_result_is_whole():
    copy = pickle.loads(pickle.dumps(volume()))
    assert copy.region(circle_mm=(9, 6, 7, 6)) == volume().region(circle_mm=(9, 6, 7, 6))
    assert (copy.monoenergetic(60) == volume().monoenergetic(60)).all()
    assert (copy.settings, copy.resolution_mm) == (volume().settings, volume().resolution_mm)


def test_a_result_prints_its_maps_and_state():
    assert "water, iodine on (48, 48)" in repr(image())
    assert f"converged after {image().iterations} iterations" in image()._repr_html_()
    assert ODD not in volume()._repr_html_()


def test_gpu_is_not_taken_for_a_misspelt_cpu():
    with pytest.raises(ctrecon.InputError, match="'cuda'"):
        ctrecon.reconstruct(simulated().scan, backend="gpu")
