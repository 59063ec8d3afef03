"""Mirror descent."""

from torch.optim.optimizer import ParamsT

from torch_vr.geometry import Entropy, Geometry
from torch_vr.optim._checkpoint import Group
from torch_vr.optim._online.dual import DualOptimizer
from torch_vr.optim._updates.chain import descent_gradient, with_gradients


class MirrorDescent(DualOptimizer):
    """Mirror descent: gradient steps that suit a constraint, by default probability vectors.

    With the default geometry, entropy, a step with gradient g is x ← x·exp(−lr·g), normalised. In
    general it is x ← argmin ⟨lr·g, u⟩ + D(u, x) over the set, where D is the geometry's Bregman
    divergence. The optimizer stores the dual point (for entropy, the log-weights) in at least
    float32, so a weight that underflows to zero in the parameter can recover.

    You can pass this class as ``base=`` to a variance-reduced optimizer. You can also change a
    parameter between steps, but not in place through ``.data``, which the optimizer cannot detect.

    Args:
        params: Parameters or parameter groups. They must start in the geometry's set.
        lr: The step size; `torch_vr.schedules.mirror_step` gives the textbook one.
        geometry: One of `torch_vr.geometry`. The default is entropy, with each slice along the
            last axis on a simplex.
        weight_decay: Adds (weight_decay/2)‖x‖² to the objective.
        maximize: Ascend instead of descending. Set it in one group to solve a saddle problem,
            minₓ max_y f(x, y); the answer is then the mean iterate, from `OutputRule`.

    Examples:
        >>> x = torch.full((2,), 0.5, requires_grad=True)
        >>> optimizer = torch_vr.MirrorDescent([x], lr=1.0)
        >>> (x @ torch.tensor([1.0, 3.0]).log()).backward()
        >>> optimizer.step()
        >>> x.detach()
        tensor([0.7500, 0.2500])

    Reference:
        Nemirovski and Yudin, "Problem complexity and method efficiency in optimization", 1983.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        geometry: Geometry | None = None,
        weight_decay: float = 0,
        maximize: bool = False,
    ) -> None:
        geometry = Entropy() if geometry is None else geometry
        settings = {"geometry": geometry, "weight_decay": weight_decay, "maximize": maximize}
        super().__init__(params, {"lr": lr} | settings)

    def _geometry(self, group: Group) -> Geometry:
        geometry = group["geometry"]
        if not isinstance(geometry, Geometry):
            raise TypeError(
                "geometry must be an instance of torch_vr.geometry.Geometry, such as Entropy(), "
                f"Euclidean() or PNorm(1.5), got {geometry!r}"
            )
        return geometry

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        self._check_start(group)

    def _step(self) -> None:
        work = [(p, group) for group in self.param_groups for p in with_gradients(group)]
        for param, group in work:
            self._follow(param, self._geometry(group))
        for param, group in work:
            geometry, dual = group["geometry"], self.state[param]["dual"]
            if type(geometry) is not Entropy:  # keep the state intact if the geometry raises
                dual = dual.clone()
            dual.sub_(descent_gradient(param, group).to_dense(), alpha=group["lr"])
            if group["weight_decay"]:
                dual.sub_(param, alpha=group["lr"] * group["weight_decay"])
            self._settle(param, dual, geometry)
