import time

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_vr._core.tensorboard import TensorBoardWriter


def test_scalars_can_be_read_after_a_flush_with_their_step_and_time(tmp_path):
    writer, start = TensorBoardWriter(tmp_path), time.time()
    writer.add_scalars({"a": 0.5, "b": 2}, 3, wall_time=100.0)
    writer.add_scalars({"a": 0.25}, 4)
    writer.flush()
    log = EventAccumulator(str(tmp_path)).Reload()
    writer.close()
    first, second = log.Scalars("a")
    assert (first.step, first.value, first.wall_time) == (3, 0.5, 100.0)
    assert (second.step, second.value) == (4, 0.25) and second.wall_time >= start
    assert [event.value for event in log.Scalars("b")] == [2]
