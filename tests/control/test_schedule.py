import math

from steadycast.control import Controller, ControlSettings
from tests.control.scene import Steady, fetch


def test_a_crowd_of_newcomers_is_priced_in_a_batch_and_a_later_one_at_once():
    controller, curves = Controller(ControlSettings(policy="avr-solo")), Steady()

    def arrive(name, now_s):
        viewer = controller.viewer(now_s, name, "all", "")
        for segment in (0, 1):
            fetch(controller, viewer, curves, segment, now_s, 0.01)
        return viewer

    crowd = [arrive(str(at), 0.0) for at in range(300)]
    assert 50 < sum(viewer.market.solved_s is not None for viewer in crowd) <= 100
    controller.tick(0.1, math.inf)
    assert all(viewer.market.solved_s is not None for viewer in crowd)
    assert arrive("later", 1.0).market.solved_s is not None
