"""The Lightning module that trains an estimator and its proposal."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from torchmis.estimators.base import Estimator
from torchmis.ops import checks
from torchmis.ops.compiling import Compiler
from torchmis.ops.gradients import finite_or_zero
from torchmis.ops.seeding import fresh_seed
from torchmis.running.estimate import checked_estimator
from torchmis.training import panels
from torchmis.training.batches import Steps
from torchmis.training.defaults import default_objective, step_units
from torchmis.training.gradients import apart_from, by_fisher
from torchmis.training.keeper import Keeper
from torchmis.training.objectives import Objective, checked_objective, loss_of
from torchmis.training.problem import Problem
from torchmis.training.refusals import require_trainable
from torchmis.training.rows import takes
from torchmis.training.validation import Validator

_FORMAT_VERSION = 1
# Parameters move most at first. Later, step sizes are interpolated for a whole epoch.
_EARLY_PILOTS, _STEPS_PER_PILOT = (5, 15), 25
_LAST_RESTART = 50  # after which steps that are learned no longer follow the pilots
_SETTINGS = ("num_samples", "replicates", "lr", "seed", "validate_every", "validation_replicates")
_HALVING_STEPS = 100  # after which the rate of learning has halved


class EstimationModule(pl.LightningModule):
    """Lowers an estimator's variance by training whatever it and its proposal have as parameters.

    After `Trainer.fit` the objects passed in hold the best validated values, on the device that the
    proposal came from. Estimates made with them stay unbiased, because no sample used in training
    enters one. Give `fit` a `DataLoader`, and one sampler is learned for all its rows.

    Args:
        log_target: log π̃, as for `estimate`, or for a `DataLoader` as for `log_z` with `data`.
        proposal: such as a `LearnableMixture`, any module that returns a distribution, or an
            encoder as for `log_z`.
        estimator: such as `ModifiedAIS(schedule=LearnedSchedule(16))`.
        num_samples: N.
        replicates: R, in each training step and each process. A batch of data has one a row.
        objective: what to minimise. `"log_weights"` is the log-variance of the particles'
            log-weights, `"log_z"` that of the replicates' log Ẑ, `"chi_square"` the log of the
            weights' relative second moment, and `"kl"` less the mean log-weight. Or a function
            from `log_weights[R, N]` to a loss. By default the first for means, logits and
            temperatures, and else the last: other parts can lower a variance by losing mass.
        lr: Adam's first rate, which then decays. Means take it in units of their scale, and the
            layers of a network take 3% of it.
        seed: fixes the draws.
        validate_every: the steps between validations, which make one epoch.
        validation_replicates: the fresh replicates in one validation.
        compile: as for `estimate`, forwards and backwards.
        train_target: also raise log Z, by the parameters of `log_target`, which must be a module
            or a method of one. The last values are then kept, since validations are not comparable.
    """

    def __init__(
        self,
        log_target: Callable[..., Tensor],
        proposal: Any,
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
        train_target: bool = False,
    ) -> None:
        super().__init__()
        self.proposal, self.estimator = proposal, checked_estimator(estimator)
        objective = default_objective(self) if objective is None else objective
        self.objective = checked_objective(objective)
        self.num_samples = checks.whole_number("num_samples", num_samples)
        self.target = _module_of(log_target) if train_target else None
        if train_target and self.target is None:
            raise TypeError("train_target needs a log_target that is a module, or a method of one")
        self.replicates = checks.whole_number("replicates", replicates, minimum=2)
        self.lr = checks.positive_number("lr", lr)
        self.validate_every = checks.whole_number("validate_every", validate_every)
        self.validation_replicates = checks.whole_number(
            "validation_replicates", validation_replicates, 8
        )
        seed = fresh_seed() if seed is None else checks.whole_number("seed", seed, minimum=0)
        parts = (log_target, proposal, self.estimator, self.num_samples, seed, Compiler(compile))
        self.problem = Problem(*parts)
        self.validator = Validator(self.problem)
        self._latest: dict[str, Tensor] | None = None
        self._plan: Any = None
        self._piloted: tuple[int, dict[str, Tensor]] | None = None  # its step and its parameters
        self._home: torch.device | None = None  # during a fit

        named = {"objective": objective} if isinstance(objective, str) else {}
        self.save_hyperparameters({name: getattr(self, name) for name in _SETTINGS} | named)
        if self.problem.rows is None:
            self._begin(None)

    @property
    def seed(self) -> int:
        """The one that was given, drawn, or read from a checkpoint."""
        return self.problem.seed

    def setup(self, stage: str) -> None:
        if (precision := self.trainer.precision) in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision={precision!r} would round the proposal to 16 bits, which ruins the "
                "weights. Use '32-true' or '64-true'"
            )
        if stage == "fit":
            self._look_at_data()
        self._home = self.problem.device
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
        units = step_units(self)
        groups = [{"params": [p], "lr": self.lr * units.get(p, 1)} for p in self._trained()]
        # A short memory lets Adam follow a gradient that shrinks by orders of magnitude.
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
        decay = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: 1 / (1 + step / _HALVING_STEPS)
        )
        return [optimizer], [{"scheduler": decay, "interval": "step"}]

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        repeats, step = self.trainer.accumulate_grad_batches, self.global_step
        index, is_first = step * repeats + batch_idx % repeats, batch_idx % repeats == 0
        is_due, rows = step in _EARLY_PILOTS or step % _STEPS_PER_PILOT == 0, self.problem.rows
        if self._plan is None or (is_first and is_due):
            self._run_pilot(step, batch, restarts=0 < step <= _LAST_RESTART)
        with self.problem.stream(f"training {self.global_rank}", index):
            task = self.problem.task(batch)
            plan = self.estimator.refresh(task, self._plan)
            weighted = self.estimator(task, rows.data.size if rows else self.replicates, plan)
            loss = loss_of(self.objective, weighted, by_row=rows is not None)
            if self.target is not None:
                log_z = by_fisher(task.target, weighted).mean()
                loss = apart_from(loss, log_z) - log_z
        self.problem.calls += self.problem.function.take_usage().calls * self.trainer.world_size
        self.log("train/loss", loss, prog_bar=True, logger=False, batch_size=1)
        if is_first and self.loggers:
            self._write(panels.of_a_step(loss, weighted, plan, self.problem.calls, step))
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
        if self.loggers:
            grads = [part.grad for part in self._trained() if part.grad is not None]
            self._write({"train/gradient_norm": float(nn.utils.get_total_norm(grads))})
        if gradient_clip_val is None:
            torch.nn.utils.clip_grad_norm_(self._trained(), 1.0)
        else:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        if self.trainer.sanity_checking or batch_idx:
            return
        is_fitting = self.trainer.state.fn == "fit"
        # A loader's epochs may be far shorter than is worth a validation.
        is_early = (
            self.validator.rows and self.global_step < self.validator.step + self.validate_every
        )
        if not is_fitting:
            self.validator.choose_rows(self.trainer)
        if not (is_fitting and is_early):
            self._validate(self.validation_replicates)
        self.log_dict(
            self.validator.figures,
            logger=False if is_fitting else None,
            batch_size=1,
            sync_dist=True,
        )

    def on_train_start(self) -> None:
        if self._latest is not None and self.global_step:
            self.load_state_dict(self._latest)
        self._latest = self._plan = None
        self.validator.choose_rows(self.trainer)
        if self._piloted is not None and self.global_step and not self.validator.rows:
            present = self._copy_of_state()
            self.load_state_dict(self._piloted[1])
            self._run_pilot(self._piloted[0], None)
            self.load_state_dict(present)
        if self.validator.keeper.parameters is None or not self.global_step or self.validator.rows:
            # A lost mode is judged against this estimate, so it gets more replicates.
            self.validator.keeper = Keeper()
            self._validate(4 * self.validation_replicates)

    def on_train_end(self) -> None:
        resumable, self._plan = self.validator.keeper, None
        if self.validator.step != self.global_step:
            self._validate(self.validation_replicates)
        self.validator.warn_of_loss()
        # The mean log-weight is highest on one mode, where it cannot cover two.
        if self.objective == "kl" and self.problem.rows is None and self.target is None:
            self.validator.audit()
        best, self.validator.keeper = self.validator.keeper.parameters, resumable
        self._latest = self._copy_of_state()
        if best is not None:
            self.load_state_dict(best)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = {"seed": self.seed, "keeper": tuple(self.validator.keeper), "latest": self._latest}
        state |= {"piloted": self._piloted, "calls": self.problem.calls}
        checkpoint["torchmis"] = {"version": _FORMAT_VERSION, **state}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["torchmis"]
        if state["version"] > _FORMAT_VERSION:
            raise ValueError(
                f"the checkpoint has format version {state['version']}, newer than the version "
                f"{_FORMAT_VERSION} that this torchmis reads. Upgrade torchmis"
            )
        self.problem.seed, self._latest = state["seed"], state["latest"]
        self.validator.keeper, self._piloted = Keeper(*state["keeper"]), state.get("piloted")
        self.problem.calls = state.get("calls", 0)
        # A loaded module holds the kept parameters. Training resumes from the latest.
        if self._latest is None and self.validator.keeper.parameters is not None:
            self._latest, checkpoint["state_dict"] = (
                checkpoint["state_dict"],
                self.validator.keeper.parameters,
            )

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        # A target that is a module moves with this one, even if it is neither trained nor stored.
        if recurse and (target := _module_of(self.problem.log_target)) is not None:
            target._apply(fn)
        return super()._apply(fn, recurse)

    def _begin(self, batch: Any) -> None:
        with torch.inference_mode(False), torch.enable_grad(), self.problem.stream("start"):
            with Compiler(False).active():
                self.estimator.start_learning(task := self.problem.task(batch))
            require_trainable(self, self.estimator, task)

    def _look_at_data(self) -> None:
        """Some parameters take their shapes from it, before the optimiser and DDP see them."""
        if self.problem.rows is None and not takes(self.problem.log_target, 2):
            return
        self.trainer.fit_loop.setup_data()
        if not isinstance(loader := self.trainer.train_dataloader, Steps | None):
            if self.objective == "log_z":
                raise ValueError("objective='log_z' needs replicates of one target. Use 'kl'")
            self.problem.take_rows()
            self._begin(next(iter(loader)))
        elif self.problem.rows is not None:
            raise TypeError("log_target takes rows of data, so pass a DataLoader to Trainer.fit")

    @torch.no_grad()
    def _run_pilot(self, step: int, batch: Any, restarts: bool = False) -> None:
        if restarts:
            with self.problem.stream("restart", step):
                self.estimator.start_learning(self.problem.task(batch), afresh=True)
        with self.problem.stream("pilot", step):
            self._plan = self.estimator.prepare(self.problem.task(batch))
        self._piloted = step, self._copy_of_state()

    def _write(self, figures: dict[str, float]) -> None:
        for logger in self.loggers:
            logger.log_metrics(figures, self.global_step)

    def _copy_of_state(self) -> dict[str, Tensor]:
        return {name: value.clone() for name, value in self.state_dict().items()}

    def _trained(self) -> list[torch.nn.Parameter]:
        return [p for p in self.parameters() if p.requires_grad and p.numel()]

    def _validate(self, replicates: int) -> None:
        self.validator.validate(self, replicates)
        if self.target is not None:
            self.validator.forget()


def _module_of(fn: Callable[..., Tensor]) -> nn.Module | None:
    owner = getattr(fn, "__self__", fn)
    return owner if isinstance(owner, nn.Module) else None
