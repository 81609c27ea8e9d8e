"""The Lightning module that trains an estimator and its proposal."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor

from torchmis.estimators.base import Estimator, Task
from torchmis.ops import checks
from torchmis.ops.compiling import Compiler
from torchmis.ops.gradients import finite_or_zero
from torchmis.ops.seeding import derive_seed, fresh_seed, seeded
from torchmis.ops.watch import watching
from torchmis.proposals.convert import ProposalLike, as_proposal
from torchmis.proposals.learnable import LearnableMixture
from torchmis.reporting.events import replicate_variance, statistics
from torchmis.results.result import Result
from torchmis.running.estimate import checked_estimator, estimate
from torchmis.running.function import UserFunction
from torchmis.training.batches import Steps
from torchmis.training.keeper import Keeper
from torchmis.training.objectives import Objective, checked_objective, loss_of
from torchmis.training.panels import write_validation
from torchmis.training.refusals import require_trainable

_FORMAT_VERSION = 1
# Parameters move most at first. Later, step sizes are interpolated for a whole epoch.
_EARLY_PILOTS, _STEPS_PER_PILOT = (5, 15), 25
_SETTINGS = ("num_samples", "replicates", "lr", "seed", "validate_every", "validation_replicates")
_HALVING_STEPS = 100  # after which the rate of learning has halved


class EstimationModule(pl.LightningModule):
    """Lowers an estimator's variance by training whatever it and its proposal have as parameters.

    After `Trainer.fit` the objects passed in hold the best validated values, on the device that the
    proposal came from. Estimates made with them stay unbiased, because no sample used in training
    enters one.

    Args:
        log_target: log π̃, as for `estimate`.
        proposal: such as a `LearnableMixture`, or any module that returns a `Mixture`.
        estimator: such as `ModifiedAIS(schedule=LearnedSchedule(16))`.
        num_samples: N.
        replicates: R, in each training step and each process.
        objective: what to minimise. `"log_weights"` is the log-variance of the particles'
            log-weights, `"log_z"` that of the replicates' log Ẑ, `"chi_square"` the log of the
            weights' relative second moment, and `"kl"` less the mean log-weight. Or a function
            from `log_weights[R, N]` to a loss. By default the first, or the last if a covariance
            is learned: a variance can always be lowered by shrinking that.
        lr: Adam's first rate, which then decays. For means it is in units of their scale.
        seed: fixes the draws.
        validate_every: the steps between validations, which make one epoch.
        validation_replicates: the fresh replicates in one validation.
        compile: as for `estimate`, forwards and backwards.
    """

    def __init__(
        self,
        log_target: Callable[[Tensor], Tensor],
        proposal: ProposalLike,
        estimator: Estimator | None = None,
        num_samples: int = 100,
        replicates: int = 16,
        objective: Objective | None = None,
        lr: float = 0.1,
        seed: int | None = None,
        *,
        validate_every: int = 25,
        validation_replicates: int = 128,
        compile: bool = False,
    ) -> None:
        super().__init__()
        self.function = UserFunction("log_target", log_target)
        self.proposal, self.estimator = proposal, checked_estimator(estimator)
        if objective is None:
            has_covariance = any(part.loadings is not None for part in self._mixtures())
            objective = "kl" if has_covariance else "log_weights"
        self.objective = checked_objective(objective)
        self.num_samples = checks.whole_number("num_samples", num_samples)
        self.replicates = checks.whole_number("replicates", replicates, minimum=2)
        self.lr = checks.positive_number("lr", lr)
        self.seed = fresh_seed() if seed is None else checks.whole_number("seed", seed, minimum=0)
        self.validate_every = checks.whole_number("validate_every", validate_every)
        self.validation_replicates = checks.whole_number(
            "validation_replicates", validation_replicates, 8
        )
        self.keeper, self._compiler = Keeper(), Compiler(compile)
        self._latest: dict[str, Tensor] | None = None
        self._plan: Any = None
        self._piloted: tuple[int, dict[str, Tensor]] | None = None  # its step and its parameters
        self._lost: str | None = None
        self._home: torch.device | None = None  # during a fit
        self._validated_step, self._warned = -1, False

        named = {"objective": objective} if isinstance(objective, str) else {}
        self.save_hyperparameters({name: getattr(self, name) for name in _SETTINGS} | named)
        with torch.inference_mode(False), torch.enable_grad(), seeded(0, self._device_of_draws()):
            require_trainable(self, self.estimator, self._task())

    def setup(self, stage: str) -> None:
        if (precision := self.trainer.precision) in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision={precision!r} would round the proposal to 16 bits, which ruins the "
                "weights. Use '32-true' or '64-true'"
            )
        self._home = self._device_of_draws()
        # Lightning 2.6 uses a class that torch deprecates, which no user can act on.
        warnings.filterwarnings("ignore", r"`isinstance\(treespec, LeafSpec\)`", FutureWarning)

    def cpu(self) -> Self:
        """Lightning calls this however a fit ends. The user's objects then go where they were."""
        home, self._home = self._home, None
        return super().cpu() if home is None else self.to(home)

    def train_dataloader(self) -> Steps:
        repeats = self.trainer.accumulate_grad_batches
        return Steps(lambda: self.global_step * repeats, self.validate_every * repeats)

    def val_dataloader(self) -> Any:
        return range(1)

    def configure_optimizers(self) -> Any:
        units = {p: unit for part in self._mixtures() for p, unit in part.step_units().items()}
        groups = [{"params": [p], "lr": self.lr * units.get(p, 1)} for p in self._trained()]
        # A short memory lets Adam follow a gradient that shrinks by orders of magnitude.
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
        decay = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: 1 / (1 + step / _HALVING_STEPS)
        )
        return [optimizer], [{"scheduler": decay, "interval": "step"}]

    def training_step(self, batch: int, batch_idx: int) -> Tensor:
        repeats = self.trainer.accumulate_grad_batches
        index, is_first = self.global_step * repeats + batch_idx % repeats, batch_idx % repeats == 0
        with torch.autocast(self.device.type, enabled=False):
            device = self._device_of_draws()
        with (
            seeded(derive_seed(self.seed, f"training {self.global_rank}", index), device),
            torch.autocast(device.type, enabled=False),
            watching(),
            self._compiler.active(),
        ):
            is_due = self.global_step in _EARLY_PILOTS or self.global_step % _STEPS_PER_PILOT == 0
            if self._piloted is None or (is_first and is_due):
                self._run_pilot(self.global_step)
            task = self._task()
            plan = self.estimator.refresh(task, self._plan)
            loss = loss_of(self.objective, self.estimator(task, self.replicates, plan))
        self.log("train/loss", loss, prog_bar=True, logger=False, batch_size=1)
        for logger in self.loggers if is_first else []:
            logger.log_metrics({"train/loss": float(loss.detach())}, self.global_step)
        # DDP needs a gradient for every parameter, even on a step that has nothing to teach.
        touch = sum(finite_or_zero(parameter).sum() * 0 for parameter in self._trained())
        return touch + (loss if loss.isfinite() else 0)  # type: ignore[return-value]

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        # The target may have parameters of its own.
        loss.backward(inputs=self._trained())

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        for parameter in self._trained():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0).clamp_(-1e15, 1e15)
        if gradient_clip_val is None:
            torch.nn.utils.clip_grad_norm_(self._trained(), 1.0)
        else:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def validation_step(self, batch: int, batch_idx: int) -> None:
        if self.trainer.sanity_checking:
            return
        with torch.autocast(self.device.type, enabled=False):
            result = self._validate(self.validation_replicates)
        self.log_dict(statistics(result, "val"), logger=False, batch_size=1, sync_dist=True)

    def on_train_start(self) -> None:
        if self._latest is not None and self.global_step:
            self.load_state_dict(self._latest)
        self._latest = self._plan = None
        if self._piloted is not None and self.global_step:
            present = self._copy_of_state()
            self.load_state_dict(self._piloted[1])
            self._run_pilot(self._piloted[0])
            self.load_state_dict(present)
        if self.keeper.parameters is None or not self.global_step:
            # A lost mode is judged against this estimate, so it gets more replicates.
            self.keeper = Keeper()
            self._validate(4 * self.validation_replicates)

    def on_train_end(self) -> None:
        resumable, self._plan = self.keeper, None
        if self._validated_step != self.global_step:
            self._validate(self.validation_replicates)
        self._warn_of_loss()
        best, self.keeper = self.keeper.parameters, resumable
        self._latest = self._copy_of_state()
        if best is not None:
            self.load_state_dict(best)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = {"seed": self.seed, "keeper": tuple(self.keeper), "latest": self._latest}
        state["piloted"] = self._piloted
        checkpoint["torchmis"] = {"version": _FORMAT_VERSION, **state}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["torchmis"]
        if state["version"] > _FORMAT_VERSION:
            raise ValueError(
                f"the checkpoint has format version {state['version']}, newer than the version "
                f"{_FORMAT_VERSION} that this torchmis reads. Upgrade torchmis"
            )
        self.seed, self._latest = state["seed"], state["latest"]
        self.keeper, self._piloted = Keeper(*state["keeper"]), state.get("piloted")
        # A loaded module holds the kept parameters. Training resumes from the latest.
        if self._latest is None and self.keeper.parameters is not None:
            self._latest, checkpoint["state_dict"] = (
                checkpoint["state_dict"],
                self.keeper.parameters,
            )

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        # A target that is a module moves with this one, but is neither trained nor stored.
        target = getattr(self.function.fn, "__self__", self.function.fn)
        if recurse and isinstance(target, torch.nn.Module):
            target._apply(fn)
        return super()._apply(fn, recurse)

    @torch.no_grad()
    def _run_pilot(self, step: int) -> None:
        """On a stream of its own, so that a resumed fit can repeat it."""
        device = self._device_of_draws()
        with (
            seeded(derive_seed(self.seed, "pilot", step), device),
            torch.autocast(device.type, enabled=False),
            watching(),
            self._compiler.active(),
        ):
            self._plan = self.estimator.prepare(self._task())
        self._piloted = step, self._copy_of_state()

    def _copy_of_state(self) -> dict[str, Tensor]:
        return {name: value.clone() for name, value in self.state_dict().items()}

    def _warn_of_loss(self) -> None:
        if self._lost and not self._warned:
            self._warned = True
            warnings.warn(self._lost, stacklevel=1)

    def _mixtures(self) -> list[LearnableMixture]:
        return [part for part in self.modules() if isinstance(part, LearnableMixture)]

    def _trained(self) -> list[torch.nn.Parameter]:
        return [p for p in self.parameters() if p.requires_grad and p.numel()]

    def _device_of_draws(self) -> torch.device:
        with torch.no_grad():
            return as_proposal(self.proposal).pool.components.device

    def _task(self) -> Task:
        return Task(self.function.on_replicates, as_proposal(self.proposal), self.num_samples)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _validate(self, replicates: int) -> Result:
        """Every process validates on the same draws, so all keep the same parameters."""
        step, log_target = self.global_step, self.function.fn
        seed = self.trainer.strategy.broadcast(derive_seed(self.seed, "validation", step))
        arguments = (log_target, self.proposal, self.estimator, self.num_samples, replicates, seed)
        compiler: Any = self._compiler  # its own, so that a failure is told once
        result = estimate(*arguments, progress=False, distributed=False, compile=compiler)
        self._lost = None
        if self.keeper.has_lost_mass(result):
            self._lost = (
                f"log Z fell to {result.log_z:.3f} at step {step}, from at least "
                f"{self.keeper.floor:.3f}: a mode has been lost, so earlier parameters are kept. "
                "Lower lr, widen the components or use objective='chi_square'."
            )
            # A loss that comes with more variance often passes, so it waits for the end.
            if replicate_variance(result) < self.keeper.variance:
                self._warn_of_loss()
        self.keeper, self._validated_step = self.keeper.after(result, step, self.state_dict()), step
        for logger in self.loggers if self.trainer.is_global_zero else []:
            if isinstance(logger, TensorBoardLogger):
                write_validation(
                    logger.experiment, result, step, log_target, as_proposal(self.proposal)
                )
            else:
                logger.log_metrics(statistics(result, "val"), step)
        return result
