import math

import pytest
import torch
from hypothesis import given, settings, strategies as st

import torch_vr
from tests.comparison.problems import regression, regression_data, ridge_objective, squared_error
from torch_vr.comparison._search import search_step
from torch_vr.comparison._spelling import parse

UNCONSTRAINED = [
    *("SGD", "SVRG", "LooplessSVRG", "SAGA", "SAG", "SARAH", "PAGE", "Katyusha"),
    *("AcceleratedGradient", "CoordinateDescent", "MirrorDescent", "LBFGS", "RMSprop"),
    "Muon:momentum=0.5",
    "PreconditionedSAGA",
    "WhitenedAdam",
    "SVRG:precondition=true",
    "SVRG:form=mean",
    "SVRG:form=doubling",
    "SAGA:base=Adam,lr=0.1",
    "SGD:full_batch=true",
    "AcceleratedGradient:lr=9,backtracking=true,restart=true",
    "CoordinateDescent:order=greedy,full_batch=true,lr=0.8",
    "SGD:lr=0.2,schedule=constant,output=tail",
    "SGD:lr=0.2,schedule=InverseSqrt,output=best",
    "SGD:schedule=StronglyConvex,output=linear",
]
ON_THE_SIMPLEX = ["Hedge", "MultiplicativeWeights", "MirrorDescent", "SAGA:base=MirrorDescent"]


def test_every_optimizer_of_the_library_is_listed():
    classes = [getattr(torch_vr, name) for name in torch_vr.optim.__all__]
    names = {kind.__name__ for kind in classes if issubclass(kind, torch.optim.Optimizer)}
    assert names <= {*UNCONSTRAINED, *ON_THE_SIMPLEX}


@pytest.mark.slow
@pytest.mark.parametrize("choice", UNCONSTRAINED)
def test_a_method_closes_most_of_the_gap(compare, few_measurements, choice):
    problem = regression(sampling="uniform" if choice == "SAG" else "shuffle")
    passes = 24 if choice in ("LooplessSVRG", "PAGE", "Katyusha") else 12  # coins can be unlucky
    passes *= 4 if choice == "WhitenedAdam" else 1  # its steps are made for networks, and warm up
    run = compare(problem, [choice], passes=passes, weight_decay=0.5, convex=True).runs[choice]
    assert run.status == "finished", run.error
    assert run.history[-1].gap < 0.01 * run.history[0].gap


@pytest.mark.slow
@pytest.mark.parametrize("choice", ON_THE_SIMPLEX)
def test_a_simplex_method_approaches_the_best_distribution(compare, few_measurements, choice):
    # Scaled, because multiplicative weights take gradients in [-1, 1].
    problem = regression(lambda model, data: squared_error(model, data) / 4)
    comparison = compare(problem, [choice], passes=16, prox=torch_vr.prox.Simplex(), convex=True)
    grid = torch.cartesian_prod(*2 * [torch.linspace(0, 1, 101, dtype=torch.float64)])
    grid = torch.cat([grid, 1 - grid.sum(1, keepdim=True)], 1)[grid.sum(1) <= 1]
    inputs, targets = regression_data()
    best = (grid @ inputs.double().T - targets).square().mean(1).min().item() / 8
    assert best - 1e-3 < comparison.optimum <= best + 1e-12
    run = comparison.runs[choice]
    assert run.status == "finished", run.error
    assert run.history[-1].gap < 0.2 * run.history[0].gap


def test_fista_is_measured_at_its_solution_and_not_at_the_extrapolated_point(compare):
    choice = "AcceleratedGradient:lr=0.2"
    run = compare(regression(), [choice], passes=3).runs[choice]
    x = y = torch.full((3,), -1.0, dtype=torch.float64)
    for k in range(3):
        previous, x = x, y - 0.2 * torch.func.grad(ridge_objective)(y, 0)
        y = x + k / (k + 3) * (x - previous)
    assert run.history[-1].objective == pytest.approx(ridge_objective(x, 0).item(), rel=1e-5)


def test_a_schedule_can_be_any_scheduler(compare):
    def stop(optimizer):
        return torch.optim.lr_scheduler.StepLR(optimizer, 6, gamma=0)

    choices = {"stopped": ("SGD", {"lr": 0.1, "schedule": stop})}
    history = compare(regression(), choices, passes=10).runs["stopped"].history
    assert history[0].objective > history[1].objective == history[-1].objective


def test_the_run_repeats_the_best_trial_which_has_worse_neighbours(compare):
    run = compare(regression(), ["Adam"], passes=3).runs["Adam"]
    assert run.history[-1].objective == run.search[run.lr] == min(run.search.values())
    assert run.search[run.lr / 2] > run.search[run.lr] < run.search[run.lr * 2]


@given(st.floats(-20, 20), st.floats(1, 5))
def test_the_search_finds_the_best_power_of_two_from_afar(best, margin):
    def score(lr):
        return math.inf if math.log2(lr) > best + margin else abs(math.log2(lr) - best)

    scores = search_step(score, 1.0)
    assert min(scores.values()) <= 0.5 and len(scores) <= abs(best) / 2 + 6


def test_options_are_read_from_text():
    kind, options = parse("torch.optim.sgd:a=1e-3,b=cosine,c=false,d=(1,2),e=bfloat16,f=PNorm(1.2)")
    assert kind is torch.optim.SGD and parse("sgd")[0] is torch_vr.SGD
    geometry = torch_vr.geometry.PNorm(1.2)
    assert list(options.values()) == [1e-3, "cosine", False, (1, 2), torch.bfloat16, geometry]


@settings(max_examples=200)
@given(st.lists(st.sampled_from([*"a=,()1.-*[]{}' \n\0#", "lr=", "PNorm("]), max_size=8))
def test_any_text_gives_options_or_a_clear_error(pieces):
    try:
        assert isinstance(parse("SGD:" + "".join(pieces))[1], dict)
    except ValueError as error:
        assert "cannot read the options" in str(error)


@pytest.mark.parametrize(
    ("choices", "prox", "message"),
    [
        ("SAGA", None, "a list or a dict"),
        ([], None, "empty"),
        (["sagga"], None, "did you mean SAGA"),
        (["SAGA", torch_vr.SAGA], None, "two optimizers"),
        ([torch.optim.SGD([torch.ones(1)])], None, "name or class"),
        (["Adam:momentun=1"], None, "momentun"),
        (["Adam:lr=auto"], None, "'search'"),
        (["SGD:lr=-1"], None, "above 0"),
        (["SGD:0.1"], None, "key=value"),
        (["SGD:lr=print(1)"], None, "no number, word or geometry"),
        (["SGD:output=mean"], None, "output must be one of"),
        (["SGD:schedule=often"], None, "'cosine'"),
        (["SGD:schedule=StronglyConvex"], None, "weight_decay"),
        (["SGD:prox=none"], None, "part of the objective"),
        (["SAGA:full_batch=true"], None, "no variance"),
        (["Hedge"], None, "Simplex"),
        (["Adam"], torch_vr.prox.L1(1), "no proximal step"),
        (["MirrorDescent"], torch_vr.prox.L1(1), "no penalty"),
    ],
)
def test_a_bad_choice_is_refused_before_any_run(compare, tmp_path, choices, prox, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare(regression(), choices, prox=prox)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("choice", ["Hedge", "MirrorDescent:lr=1"])
def test_a_projected_start_leaves_entropic_methods_every_weight(compare, few_measurements, choice):
    problem = regression()
    problem.model.weight.data.copy_(torch.tensor([-1.0, -1.0, 1.0]))  # projects on a poor corner
    comparison = compare(problem, [choice], passes=8, prox=torch_vr.prox.Simplex(), convex=True)
    history = comparison.runs[choice].history
    assert history[-1].gap < 0.2 * history[0].gap


@pytest.mark.parametrize("momentum", ["2", "high"])
def test_a_search_reports_the_option_that_is_bad(compare, momentum):
    with pytest.warns(UserWarning, match="Error: momentum must be"):
        compare(regression(), [f"SGD:momentum={momentum}"], passes=1)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_muon_takes_kernels_as_matrices_and_leaves_biases_to_adam(compare, layout):
    images, layer = torch.randn(8, 2, 3, 3), torch.nn.Conv2d(2, 4, 3).to(memory_format=layout)
    twin = torch.nn.Linear(18, 4)
    twin.load_state_dict({"weight": layer.weight.flatten(1), "bias": layer.bias})

    def loss_fn(model, data):
        return (model(data[0]) - 1).square().mean()

    problem = torch_vr.FiniteSum(layer, loss_fn, [(images,)])
    run = compare(problem, {"Muon": "Muon:schedule=constant"}, passes=3).runs["Muon"]
    muon = torch.optim.Muon([twin.weight], run.lr, weight_decay=0, adjust_lr_fn="match_rms_adamw")
    adam = torch.optim.Adam([twin.bias], run.lr)
    for point in run.history:
        twin.zero_grad()
        loss = loss_fn(twin, [images.flatten(1)])
        assert point.objective == pytest.approx(loss.item(), rel=1e-2)
        loss.backward()
        muon.step()
        adam.step()
    assert run.search[run.lr / 2] > run.search[run.lr] < run.search[run.lr * 2]
