"""With nothing tuned, the two changed lines train each loop about as well as tuned Adam."""

import pytest
import torch

from tests.optim.swap_in import loops

# Each loop, and a step for Adam that suits it.
LOOPS = {
    loops.classifier: 0.03,
    loops.summed_vae: 0.03,
    loops.language_model: 0.03,
    loops.gan: 0.001,
    loops.graph_network: 0.03,
    loops.padded_language_model: 0.03,
    loops.lora: 0.03,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error:training goes on", "ignore:the gradient table")
@pytest.mark.parametrize("loop", LOOPS, ids=lambda loop: loop.__name__)
@pytest.mark.parametrize("precondition", [None, True])
def test_a_loop_keeps_up_with_tuned_adam(loop, precondition):
    if loop is loops.gan and precondition:
        pytest.skip("a game has no minimum for the preconditioned update to find")
    torch.manual_seed(0)
    theirs, _ = loop(loops.Adam(LOOPS[loop]))
    torch.manual_seed(0)
    ours, optimizers = loop(loops.SwapIn(precondition=precondition))
    assert ours < max(1.5 * theirs, 0.05)  # below that, both have learnt the data by heart
    assert all(isinstance(optimizer, torch.optim.Optimizer) for optimizer in optimizers)
