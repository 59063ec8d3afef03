import runpy

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support import ROOT


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_tomography_recovers_the_slice_and_draws_it(tmp_path):
    early, later, noiseless = example("tomography")["main"](tmp_path / "slice.png").values()
    assert noiseless < 0.03 < later < 0.2 < early
    assert (tmp_path / "slice.png").read_bytes().startswith(b"\x89PNG")


def test_the_logged_sharpness_rises_to_the_stability_limit(tmp_path):
    sharpness = example("sharpness")
    sharpness["main"](str(tmp_path))
    logged = [
        event.value for event in EventAccumulator(str(tmp_path)).Reload().Scalars("sharpness")
    ]
    limit = 2 / sharpness["LR"]
    assert logged[0] < limit / 2 and 0.85 * limit < logged[-1] < 1.15 * limit
