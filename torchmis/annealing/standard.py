"""Algorithm 1, in which a replicate's N points are annealed as one."""

import torch
from torch import Tensor

from torchmis.annealing.base import Annealed
from torchmis.annealing.densities import JointDensity
from torchmis.annealing.gibbs import CollapsedGibbs
from torchmis.annealing.moves import Move
from torchmis.annealing.plan import Plan
from torchmis.annealing.trace import Trace
from torchmis.estimators.base import Task, Weighted
from torchmis.ops.logspace import (
    effective_size,
    independent_error,
    log_sum_exp,
    normalise,
    zero_if_undefined,
)
from torchmis.proposals.mixture import Mixture


class StandardAIS(Annealed):
    """Annealed importance sampling on all N points at once, under Πₙ q_l(xₙ) · Σₙ w(xₙ, lₙ)^β.

    The arguments are those of `ModifiedAIS`, which is nearly always better. `move` may also be
    `CollapsedGibbs`.
    """

    def prepare(self, task: Task) -> Plan:
        if not isinstance(self.move, Move) or self.move.is_weighted:
            raise TypeError(
                f"StandardAIS moves all N points as one, which move={type(self.move).__name__} "
                "cannot. Use ModifiedAIS"
            )
        if isinstance(self.move, CollapsedGibbs) and not isinstance(task.proposal, Mixture):
            raise TypeError(
                "CollapsedGibbs needs a Mixture, because it redraws x for a given label, but "
                "proposal is a JointProposal"
            )
        plan = super().prepare(task)
        if not self.move.tuned:
            return plan
        # The pilot moves single particles. The joint move has N times their dimension.
        shrink = task.num_samples ** plan.move.ideal_step[1]
        metrics = [metric._replace(scale=metric.scale / shrink) for metric in plan.metrics]
        return plan._replace(metrics=metrics)

    def forward(self, task: Task, replicates: int, plan: Plan) -> Weighted:
        path = self.draw_path(task, replicates, plan)
        betas, move = plan.temperatures[1:].unbind(), plan.move
        particles, score = path.start(betas[0]), None
        trace = Trace(plan.temperatures, path, particles, path.geometric)
        terms = path.log_weight(particles, betas[0])
        log_z = log_sum_exp(terms)[:, None]
        error = independent_error(effective_size(terms.detach()), task.num_samples)

        for step, metric in enumerate(move.adjusted(plan.metrics, plan.temperatures.device)):
            trace.weights(step, particles, _shared_out(log_z, terms))
            density = JointDensity(path, betas[step])
            moved = move.run(density, particles, metric, move.steps)
            trace.moves(step, particles, moved, log_z.isfinite())

            particles = path.retemper(moved.particles, betas[step + 1])
            before = density.log_weight(moved.particles)
            terms = path.log_weight(particles, betas[step + 1])
            log_z = log_z + zero_if_undefined(log_sum_exp(terms) - log_sum_exp(before))[:, None]
            with torch.no_grad():  # the steps' errors are added as if fully correlated
                error = error + (normalise(terms) - normalise(before)).norm(dim=1)
            if moved.score is not None:
                score = moved.score + (0 if score is None else score)

        trace.weights(len(betas) - 1, particles, log_weights := _shared_out(log_z, terms))
        audits = trace.audits | self.weighting.audit(
            task, path.draws, particles.points, particles.log_target, log_weights
        )
        return Weighted(
            path.draws,
            particles.x,
            log_weights,
            audits,
            trace.columns,
            error,
            score,
            moves_as_one=len(betas) > 1,
        )


def _shared_out(log_z: Tensor, terms: Tensor) -> Tensor:
    return log_z + zero_if_undefined(terms - log_sum_exp(terms)[:, None])
